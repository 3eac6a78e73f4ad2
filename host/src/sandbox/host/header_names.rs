//! The headers that an instance edits. A filter edits the same few on every request, so each is
//! parsed and checked once.

use std::collections::HashMap;

use gatewright_rules::message;
use http::HeaderName;

use crate::sandbox::Services;
use crate::sandbox::bindings::Error;

const MAX_NAMES: usize = 64;
const MAX_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct HeaderNames {
    indexes: HashMap<Box<str>, usize, foldhash::fast::RandomState>,
    known: Vec<Known>,
    bytes: usize,
}

pub(super) struct Known {
    pub(super) name: HeaderName,
    pub(super) is_reserved: bool,
}

impl HeaderNames {
    /// Fails for a name that is malformed, or that no filter may edit.
    pub(super) fn editable(&mut self, text: &str, services: &Services) -> Result<&Known, Error> {
        if let Some(&index) = self.indexes.get(text) {
            return Ok(&self.known[index]);
        }
        let name = message::editable_name(text)?;
        if self.known.len() == MAX_NAMES || self.bytes > MAX_BYTES {
            *self = Self::default();
        }
        self.bytes += text.len();
        self.indexes.insert(text.into(), self.known.len());
        let is_reserved = services.reserved.get().is_none_or(|reserved| reserved.contains(&name));
        Ok(self.known.push_mut(Known { name, is_reserved }))
    }
}
