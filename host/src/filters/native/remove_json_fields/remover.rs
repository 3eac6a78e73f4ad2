//! Drops members from JSON text, piece by piece. It holds only the name that it is reading, and
//! leaves the order of members and the spelling of values as they are.

use std::sync::Arc;

use super::Keys;

const MAX_DEPTH: usize = 1000;
const MAX_NAME_BYTES: usize = 64 << 10;
const NOT_JSON: &str = "is not JSON";

#[derive(Default)]
pub(super) struct Remover {
    keys: Arc<Keys>,
    open: Vec<Container>,
    /// How many of `open` are objects.
    objects: usize,
    quoting: Quoting,
    /// The member name read so far. `Some` from where a member may start to the end of its name.
    name: Option<Vec<u8>>,
    /// The depth of the object whose member is being dropped.
    dropping: Option<usize>,
}

#[derive(Clone, Copy)]
enum Container {
    Array,
    Object { has_kept_any: bool },
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Quoting {
    #[default]
    Outside,
    Inside,
    AfterBackslash,
}

impl Remover {
    pub(super) fn new(keys: Arc<Keys>) -> Self {
        Self { keys, ..Self::default() }
    }

    /// Adds to `kept` what is to be passed on. An error completes the sentence "the body …".
    pub(super) fn take(&mut self, byte: u8, kept: &mut Vec<u8>) -> Result<(), &'static str> {
        if self.quoting != Quoting::Outside || byte == b'"' {
            self.quoted(byte, kept)?;
        } else if self.unquoted(byte)? && self.dropping.is_none() {
            kept.push(byte);
        }
        Ok(())
    }

    pub(super) fn end(&self) -> Result<(), &'static str> {
        if self.open.is_empty() && self.quoting == Quoting::Outside {
            Ok(())
        } else {
            Err(NOT_JSON)
        }
    }

    fn quoted(&mut self, byte: u8, kept: &mut Vec<u8>) -> Result<(), &'static str> {
        self.quoting = match (self.quoting, byte) {
            (Quoting::Inside, b'"') => Quoting::Outside,
            (Quoting::Inside, b'\\') => Quoting::AfterBackslash,
            _ => Quoting::Inside,
        };
        match &mut self.name {
            Some(name) if name.len() > MAX_NAME_BYTES => return Err("has a name over 64 KiB"),
            Some(name) => name.push(byte),
            None if self.dropping.is_none() => kept.push(byte),
            None => {}
        }
        let is_closed = self.quoting == Quoting::Outside;
        let Some(written) = self.name.take_if(|_| is_closed) else { return Ok(()) };
        // Decoded, or `"\u0070in"` would pass for another field than `"pin"`.
        let name: String = serde_json::from_slice(&written).map_err(|_| NOT_JSON)?;
        if (self.keys.nested || self.objects == 1) && self.keys.fields.contains(&name) {
            self.dropping = Some(self.open.len());
        } else if let Some(Container::Object { has_kept_any }) = self.open.last_mut() {
            kept.extend(has_kept_any.then_some(b','));
            kept.extend(written);
            *has_kept_any = true;
        }
        Ok(())
    }

    /// Whether the byte is passed on. Commas between members are not: `quoted` writes them anew.
    fn unquoted(&mut self, byte: u8) -> Result<bool, &'static str> {
        if matches!(byte, b',' | b'}') && self.dropping == Some(self.open.len()) {
            self.dropping = None;
        }
        let awaits_name = self.name.is_some();
        match (byte, self.open.last().copied()) {
            (b'}', Some(Container::Object { .. })) | (b']', Some(Container::Array)) => {
                self.open.pop();
                self.objects -= usize::from(byte == b'}');
                self.name = None;
            }
            _ if byte.is_ascii_whitespace() => return Ok(!awaits_name),
            // This also stops UTF-16, in which no name would be recognised.
            _ if awaits_name => return Err(NOT_JSON),
            (b'}' | b']', _) => return Err(NOT_JSON),
            (b'{' | b'[', _) if self.open.len() == MAX_DEPTH => return Err("nests over 1000 deep"),
            (b'[', _) => self.open.push(Container::Array),
            (b'{', _) => {
                self.open.push(Container::Object { has_kept_any: false });
                self.objects += 1;
                self.await_name();
            }
            (b',', Some(Container::Object { .. })) => {
                self.await_name();
                return Ok(false);
            }
            _ => {}
        }
        Ok(true)
    }

    fn await_name(&mut self) {
        self.name = self.dropping.is_none().then(Vec::new);
    }
}
