//! Reads files, within bounds.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::units::MIB;
use super::{ConfigError, Size};

pub(crate) const MAX_DOCUMENT_BYTES: usize = 32 * MIB;

pub(super) fn note(inputs: &mut Vec<PathBuf>, path: &Path) {
    if !inputs.iter().any(|input| input.as_os_str() == path.as_os_str()) {
        inputs.push(path.to_owned());
    }
}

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
    decode_document(bytes, path)
}

pub(crate) fn decode_document(bytes: Vec<u8>, name: &Path) -> Result<String, ConfigError> {
    decode(bytes).map_err(|cause| ConfigError::in_file(name, cause).with_fix("save it as UTF-8"))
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
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    read(path, limit)
}

pub(crate) fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take((limit as u64).saturating_add(1)).read_to_end(&mut bytes)?;
    if bytes.len() > limit {
        return Err(io::Error::other(format!("it is larger than {}", Size(limit as u64))));
    }
    Ok(bytes)
}

pub(super) fn decode(bytes: Vec<u8>) -> Result<String, String> {
    // Without a byte order mark, UTF-16 shows in the zero half of its first character.
    if let [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [0, 1..=255, ..] | [1..=255, 0, ..] = bytes[..] {
        return Err("the file is UTF-16 or binary, not UTF-8".to_owned());
    }
    String::from_utf8(bytes).map_err(|error| {
        let valid = error.as_bytes().iter().take(error.utf8_error().valid_up_to());
        format!("line {} is not valid UTF-8", valid.filter(|byte| **byte == b'\n').count() + 1)
    })
}
