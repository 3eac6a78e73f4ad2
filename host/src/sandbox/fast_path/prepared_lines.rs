//! `briefing.log`: log lines whose fixed part an instance decodes once.

use gatewright_rules::briefing::{items, log};
use gatewright_rules::limits::MAX_LOG_FIELDS;

use crate::sandbox::bindings::telemetry as wit;
use crate::sandbox::host::Host;
use crate::sandbox::host::fields::Field;

const MAX_PREPARED_LINES: usize = 8;
/// A longer fixed part is not cached, and is decoded on every call.
const MAX_PREPARED_BYTES: usize = 2 << 10;

/// The decoded fixed part of a log line.
struct Prepared {
    encoded: Vec<u8>,
    message: String,
    fields: Vec<Field<'static>>,
}

#[derive(Default)]
pub(super) struct PreparedLines(Vec<Prepared>);

impl Host {
    /// Implements `briefing.log`.
    pub(super) fn log_items(&mut self, level: wit::Level, (prepared, rest): (&[u8], &[u8])) {
        let mut items = items::read(str::from_utf8(rest).unwrap_or_default());
        if let Some(prepared) = self.briefing.prepared_lines.take(prepared) {
            self.write_fields(level, &prepared.message, &prepared.fields, fields(items));
            self.briefing.prepared_lines.put_back(prepared);
        } else if let Some(message) = items.next() {
            self.write_fields(level, message, &[], fields(items));
        }
    }
}

impl PreparedLines {
    /// Takes the line from the cache, or decodes it. `None` if it has no message or is not UTF-8.
    fn take(&mut self, encoded: &[u8]) -> Option<Prepared> {
        if let Some(index) = self.0.iter().rposition(|known| known.encoded == encoded) {
            return Some(self.0.remove(index));
        }
        let mut items = items::read(str::from_utf8(encoded).ok()?);
        let message = items.next()?.into();
        let fields = fields(items).take(MAX_LOG_FIELDS).map(Field::into_prepared).collect();
        Some(Prepared { encoded: encoded.into(), message, fields })
    }

    fn put_back(&mut self, prepared: Prepared) {
        if prepared.encoded.len() <= MAX_PREPARED_BYTES {
            self.0.drain(..self.0.len().saturating_sub(MAX_PREPARED_LINES - 1));
            self.0.push(prepared);
        }
    }
}

fn fields<'a>(items: impl Iterator<Item = &'a str>) -> impl Iterator<Item = Field<'a>> {
    log::read_fields(items).map(|(name, value)| Field::new(name, value))
}
