//! The gateway's rules for headers.

use http::{HeaderName, HeaderValue};

use super::{invalid, too_large};
use crate::message::Fields;
use crate::{Result, Side};

const MAX_COUNT: usize = 256;
const MAX_BYTES: usize = 128 << 10;

const HOP_BY_HOP: &str = "connection http2-settings keep-alive proxy-authenticate \
    proxy-authorization proxy-connection te transfer-encoding upgrade";

const FRAMING: &str = "connection content-length expect keep-alive proxy-connection te trailer transfer-encoding upgrade";

const STANDARD: &str = "accept accept-charset accept-encoding accept-language authorization \
    cache-control cookie date forwarded from max-forwards origin pragma range referer user-agent \
    via x-forwarded-for x-forwarded-host x-forwarded-port x-forwarded-prefix x-forwarded-proto";

const STANDARD_FAMILIES: [&str; 4] = ["access-control-", "content-", "if-", "sec-"];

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

/// The value without the spaces around it.
pub(super) fn checked_value(value: &[u8]) -> Result<Vec<u8>> {
    match HeaderValue::from_bytes(value) {
        Ok(_) => Ok(value.trim_ascii().to_vec()),
        Err(_) => Err(invalid("a header's value holds a line break or another control character")),
    }
}

/// For a reply or an outbound call, where the gateway's own headers are dropped, not refused.
pub(super) fn check_whole(fields: &mut Fields) -> Result<()> {
    fields.retain(|(name, _)| !is_framing(name, Side::Request));
    for (name, value) in fields.iter_mut() {
        checked_name(name)?;
        *value = checked_value(value)?;
    }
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
    lists(HOP_BY_HOP, name)
}

pub(super) fn is_framing(name: &str, side: Side) -> bool {
    lists(FRAMING, name) || (side == Side::Request && name == "host")
}

pub(super) fn is_standard(name: &str) -> bool {
    is_framing(name, Side::Request)
        || is_hop_by_hop(name)
        || lists(STANDARD, name)
        || STANDARD_FAMILIES.iter().any(|family| name.starts_with(family))
}

/// One spelling for all that some backend takes for the same header, such as `x_user.id`.
pub(super) fn dashed(name: &str) -> String {
    name.replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}

fn lists(names: &str, name: &str) -> bool {
    names.split(' ').any(|known| known == name)
}
