//! Reads files, within bounds. During a load, a file is watched from then on: see `inputs`.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::UTF_8;

use super::units::MIB;
use super::{ConfigError, Size, inputs};

pub(crate) const MAX_DOCUMENT_BYTES: usize = 32 * MIB;
const FIX: &str = "save it as UTF-8";

/// The configuration itself may be a pipe, as in `check -c /dev/stdin`.
pub(crate) fn read_document(path: &Path) -> Result<String, ConfigError> {
    let bytes = read(path, MAX_DOCUMENT_BYTES).map_err(|cause| {
        let error = ConfigError::in_file(path, format!("cannot read the file: {cause}"));
        match cause.kind() {
            io::ErrorKind::NotFound => {
                error.with_fix("name the file with -c, or write one with `gatewright init`")
            }
            _ => error,
        }
    })?;
    decode_document(&bytes, path)
}

pub(crate) fn decode_document(bytes: &[u8], name: &Path) -> Result<String, ConfigError> {
    decode(bytes)
        .map(Cow::into_owned)
        .map_err(|cause| ConfigError::in_file(name, cause).with_fix(FIX))
}

/// The fix for a syntax error on line `number`, if pasting from a page has left its mark there or
/// on the line before, which is where a YAML parser may have gone astray.
pub(crate) fn fix_for_paste(text: &str, number: usize) -> Option<&'static str> {
    let mut lines = text.lines().take(number).skip(number.saturating_sub(2));
    lines.find_map(|line| match line {
        _ if line.starts_with("```") => Some("remove the ``` lines, which are Markdown's"),
        _ if line.contains('\u{a0}') => Some("type the spaces here again: one is a no-break space"),
        _ if line.contains(['“', '”']) => Some("use straight quotes in place of curly ones"),
        _ => None,
    })
}

/// Refuses pipes and devices, which could hold up a reload for ever.
pub(crate) fn read_regular(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    inputs::note(path);
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    read(path, limit)
}

pub(crate) fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    inputs::note(path);
    let file = File::open(path)?;
    // A buffer that grows would for a moment hold a large file twice.
    let mut bytes = Vec::with_capacity(file.metadata()?.len().min(limit as u64) as usize);
    file.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!("it is larger than {}", Size(limit as u64))));
    }
    Ok(bytes)
}

/// The text of what `read` or `read_regular` gave.
pub(crate) fn text(bytes: Vec<u8>) -> io::Result<String> {
    decode(&bytes).map(Cow::into_owned).map_err(|cause| io::Error::other(format!("{cause}; {FIX}")))
}

/// The text of a file, without its byte order mark. It is UTF-8 unless that mark says UTF-16.
/// The error never quotes the file, which may hold secrets.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, String> {
    let (text, encoding, is_malformed) = UTF_8.decode(bytes);
    let culprit = if is_malformed { char::REPLACEMENT_CHARACTER } else { '\0' };
    let Some((before, _)) = text.split_once(culprit) else { return Ok(text) };
    let line = before.matches('\n').count() + 1;
    Err(if is_malformed {
        format!("line {line} is not valid {}", encoding.name())
    } else {
        format!("line {line} has a zero byte, as in binary data or UTF-16 with no byte order mark")
    })
}

/// As `decode`, with U+FFFD for each bad byte. For a format in which only ASCII counts, such as PEM.
pub(crate) fn decode_lossy(bytes: &[u8]) -> String {
    UTF_8.decode(bytes).0.into_owned()
}
