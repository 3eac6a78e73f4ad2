//! The gateway's rules for headers.

use http::{HeaderName, HeaderValue};

use super::{invalid, too_large};
use crate::message::Fields;
use crate::{Result, Side};

const MAX_COUNT: usize = 256;
const MAX_BYTES: usize = 128 << 10;

const HOP_BY_HOP: &str =
    "connection keep-alive proxy-connection te trailer transfer-encoding upgrade";

const STANDARD: &str = "accept accept-charset accept-encoding accept-language authorization \
    cache-control content-encoding content-language content-type cookie date forwarded from \
    if-match if-modified-since if-none-match if-range if-unmodified-since max-forwards origin \
    pragma proxy-authorization range referer user-agent via";

/// One change to a message's headers.
#[derive(Clone, Debug)]
pub(super) enum Edit {
    Set(String, Vec<u8>),
    Append(String, Vec<u8>),
    Remove(String),
}

impl Edit {
    pub(super) fn name(&self) -> &str {
        let (Self::Set(name, _) | Self::Append(name, _) | Self::Remove(name)) = self;
        name
    }

    /// Leaves `fields` as they were if the result would be too large.
    pub(super) fn apply(&self, fields: &mut Fields) -> Result<()> {
        let mut edited = fields.clone();
        if !matches!(self, Self::Append(..)) {
            remove(&mut edited, self.name());
        }
        if let Self::Set(name, value) | Self::Append(name, value) = self {
            edited.push((name.clone(), value.clone()));
            check_size(&edited)?;
        }
        *fields = edited;
        Ok(())
    }
}

pub(super) fn remove(fields: &mut Fields, name: &str) {
    fields.retain(|(known, _)| known != name);
}

/// The name in lower case.
pub(super) fn checked_name(name: &str) -> Result<String> {
    match HeaderName::from_bytes(name.as_bytes()) {
        Ok(name) => Ok(name.as_str().to_owned()),
        Err(_) => Err(invalid("a header's name holds a character that names cannot")),
    }
}

pub(super) fn checked_value(value: &[u8]) -> Result<Vec<u8>> {
    match HeaderValue::from_bytes(value) {
        Ok(_) => Ok(value.to_vec()),
        Err(_) => Err(invalid("a header's value holds a line break or another control character")),
    }
}

/// For a reply or an outbound call, where the gateway's own headers are dropped, not refused.
pub(super) fn check_whole(fields: &mut Fields, side: Side) -> Result<()> {
    for (name, value) in fields.iter() {
        checked_name(name)?;
        checked_value(value)?;
    }
    fields.retain(|(name, _)| !is_framing(name, side));
    check_size(fields)
}

fn check_size(fields: &Fields) -> Result<()> {
    let bytes: usize = fields.iter().map(|(name, value)| name.len() + value.len()).sum();
    if fields.len() > MAX_COUNT || bytes > MAX_BYTES {
        return Err(too_large("a message holds at most 256 headers and 128 KiB of them"));
    }
    Ok(())
}

pub(super) fn is_hop_by_hop(name: &str) -> bool {
    HOP_BY_HOP.split(' ').any(|known| known == name)
}

pub(super) fn is_framing(name: &str, side: Side) -> bool {
    is_hop_by_hop(name)
        || matches!((name, side), ("content-length" | "expect", _) | ("host", Side::Request))
}

pub(super) fn is_standard(name: &str) -> bool {
    is_framing(name, Side::Request) || STANDARD.split(' ').any(|known| known == name)
}
