//! The format of a log line: JSON, or readable text for a terminal.

use std::cell::{Cell, RefCell};
use std::io::Write;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

static LEVEL: AtomicU8 = AtomicU8::new(Level::Info as u8);
static READABLE: AtomicBool = AtomicBool::new(false);

thread_local! {
    static SPARE_BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
    /// The last millisecond that was formatted: many lines share one.
    static CLOCK: RefCell<(u128, String)> = const { RefCell::new((0, String::new())) };
}

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    serde::Deserialize,
    schemars::JsonSchema,
)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Level {
    Debug,
    #[default]
    Info,
    Warn,
    Error,
}

impl Level {
    pub(crate) fn is_enabled(self) -> bool {
        self as u8 >= LEVEL.load(Relaxed)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Info => "info",
            Self::Warn => "warn",
            Self::Error => "error",
        }
    }
}

pub(crate) fn set_level(level: Level) {
    LEVEL.store(level as u8, Relaxed);
}

pub(crate) fn set_readable(readable: bool) {
    READABLE.store(readable, Relaxed);
}

/// A field's name.
#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) name: &'a str,
    /// The name already encoded as `,"name":`, for a field that is written often.
    pub(crate) json: Option<&'a str>,
}

impl<'a> From<&'a str> for Key<'a> {
    fn from(name: &'a str) -> Self {
        Self { name, json: None }
    }
}

impl Key<'_> {
    pub(crate) fn json_for(name: &str) -> String {
        format!(",{}:", serde_json::Value::from(name))
    }
}

/// The key for a name that needs no escapes.
macro_rules! key {
    ($name:literal) => {
        $crate::telemetry::Key { name: $name, json: Some(concat!(",\"", $name, "\":")) }
    };
}
pub(crate) use key;

/// A line being put together. No text given to it can end the line or forge a field.
pub(crate) struct Line {
    bytes: Vec<u8>,
    readable: bool,
}

impl Line {
    pub(crate) fn new(level: Level, message: &str) -> Self {
        Self::in_format(READABLE.load(Relaxed), level, message)
    }

    pub(super) fn in_format(readable: bool, level: Level, message: &str) -> Self {
        let mut line = Self { bytes: SPARE_BUFFER.take(), readable };
        if readable {
            line.push_time();
            let _ = write!(line.bytes, " {:<5} ", level.name());
            line.push_readable(message, |c| c.is_control());
        } else {
            line.bytes.extend_from_slice(b"{\"time\":\"");
            line.push_time();
            line.bytes.extend_from_slice(b"\",\"level\":\"");
            line.bytes.extend_from_slice(level.name().as_bytes());
            line.bytes.extend_from_slice(b"\",\"message\":");
            line.push_string(message);
        }
        line
    }

    pub(crate) fn text<'a>(&mut self, key: impl Into<Key<'a>>, value: &str) {
        self.push_key(key.into());
        self.push_string(value);
    }

    /// A number or a boolean.
    pub(crate) fn scalar<'a>(&mut self, key: impl Into<Key<'a>>, value: impl serde::Serialize) {
        self.push_key(key.into());
        let _ = serde_json::to_writer(&mut self.bytes, &value);
    }

    /// With three decimals. Every access line has three of these, and a float costs more to write.
    pub(crate) fn milliseconds<'a>(&mut self, key: impl Into<Key<'a>>, time: Duration) {
        self.push_key(key.into());
        let whole = time.as_secs().saturating_mul(1000).saturating_add(time.subsec_millis().into());
        self.bytes.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
        let digit = |place: u32| b'0' + (time.subsec_micros() / place % 10) as u8;
        self.bytes.extend_from_slice(&[b'.', digit(100), digit(10), digit(1)]);
    }

    /// A JSON array, or on a terminal an indented line for each item.
    pub(crate) fn list(&mut self, name: &str, items: &[String]) {
        if !self.readable {
            return self.scalar(name, items);
        }
        self.push_name(name);
        for item in items {
            self.bytes.extend_from_slice(b"\n    ");
            self.push_readable(item, |c| c.is_control());
        }
    }

    pub(crate) fn finish(&mut self) -> &[u8] {
        self.bytes.extend_from_slice(if self.readable { b"\n" } else { b"}\n" });
        &self.bytes
    }

    #[inline(always)]
    fn push_key(&mut self, key: Key<'_>) {
        match key.json {
            Some(json) if !self.readable => self.bytes.extend_from_slice(json.as_bytes()),
            _ => self.push_name(key.name),
        }
    }

    fn push_name(&mut self, name: &str) {
        self.bytes.push(if self.readable { b' ' } else { b',' });
        self.push_string(name);
        self.bytes.push(if self.readable { b'=' } else { b':' });
    }

    fn push_string(&mut self, text: &str) {
        if self.readable {
            self.push_readable(text, |c| c.is_control() || matches!(c, ' ' | '"' | '='));
        } else if is_plain(text.as_bytes()) {
            self.bytes.reserve(text.len() + 2);
            self.bytes.push(b'"');
            self.bytes.extend_from_slice(text.as_bytes());
            self.bytes.push(b'"');
        } else {
            let _ = serde_json::to_writer(&mut self.bytes, text);
        }
    }

    fn push_readable(&mut self, text: &str, needs_quotes: fn(char) -> bool) {
        if text.is_empty() || text.contains(needs_quotes) {
            let _ = write!(self.bytes, "{text:?}");
        } else {
            self.bytes.extend_from_slice(text.as_bytes());
        }
    }

    fn push_time(&mut self) {
        let now = SystemTime::now();
        let millisecond = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
        CLOCK.with_borrow_mut(|(formatted_for, text)| {
            if *formatted_for != millisecond {
                *formatted_for = millisecond;
                *text = format!("{:.3}", jiff::Timestamp::try_from(now).unwrap_or_default());
            }
            self.bytes.extend_from_slice(text.as_bytes());
        });
    }
}

/// Whether the text needs no JSON escapes. Checks eight bytes at a time, which suits short texts.
fn is_plain(bytes: &[u8]) -> bool {
    const EACH: u64 = u64::MAX / 0xff;
    let is_good = |word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        let below = |word: u64, bound: u64| word.wrapping_sub(bound * EACH) & !word;
        let equal = |byte: u8| below(word ^ (u64::from(byte) * EACH), 1);
        (below(word, 0x20) | equal(b'"') | equal(b'\\')) & (0x80 * EACH) == 0
    };
    match bytes.last_chunk() {
        Some(end) => is_good(end) && bytes.as_chunks().0.iter().all(is_good),
        None => match (bytes.first_chunk(), bytes.last_chunk()) {
            (Some(&[a, b, c, d]), Some(&[e, f, g, h])) => is_good(&[a, b, c, d, e, f, g, h]),
            _ => bytes.iter().all(|byte| !matches!(byte, ..0x20 | b'"' | b'\\')),
        },
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        self.bytes.clear();
        let _ = SPARE_BUFFER.try_with(|spare| spare.set(std::mem::take(&mut self.bytes)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOSTILE: &str = "a\"\n,\"level\":\"error\u{1b}[2J";

    #[test]
    fn hostile_text_stays_one_json_value() {
        let mut line = Line::in_format(false, Level::Info, HOSTILE);
        line.text(HOSTILE, HOSTILE);
        line.scalar(key!("status"), 200);
        let name = HOSTILE.repeat(2);
        line.scalar(Key { name: &name, json: Some(&Key::json_for(&name)) }, true);
        let parsed: serde_json::Value = serde_json::from_slice(line.finish()).unwrap();
        assert_eq!(parsed["level"], "info");
        assert_eq!(parsed["message"], HOSTILE);
        assert_eq!(parsed[HOSTILE], HOSTILE);
        assert_eq!(parsed["status"], 200);
        assert_eq!(parsed[name], true);
    }

    #[test]
    fn every_byte_that_needs_an_escape_is_found_at_every_place() {
        for (byte, length) in (0..=u8::MAX).flat_map(|byte| (1..20).map(move |it| (byte, it))) {
            for place in 0..length {
                let mut text = vec![b'a'; length];
                text[place] = byte;
                assert_eq!(is_plain(&text), byte >= b' ' && !b"\"\\".contains(&byte));
            }
        }
    }

    #[test]
    fn a_terminal_gets_no_control_characters() {
        let mut line = Line::in_format(true, Level::Warn, HOSTILE);
        line.text(HOSTILE, HOSTILE);
        let controls: Vec<u8> =
            line.finish().iter().copied().filter(u8::is_ascii_control).collect();
        assert_eq!(controls, b"\n");
    }
}
