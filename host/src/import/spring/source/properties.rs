//! Java's .properties format, with Spring's `#---` between documents.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::tree::{Node, parts};
use super::{MAX_VALUES, too_many_values};
use crate::import::spring::remark::Place;

const BLANKS: [char; 3] = [' ', '\t', '\x0c'];

pub(super) fn read(text: &str, file: &Arc<Path>) -> Result<Vec<Node>> {
    let place = |index: usize| Place { file: file.clone(), line: index + 1 };
    let (mut documents, mut document) = (Vec::new(), Node::new("", &place(0)));
    let (mut lines, mut values) = (text.lines().enumerate(), 0);
    while let Some((index, line)) = lines.next() {
        let place = place(index);
        let mut entry = line.trim_start_matches(BLANKS).to_owned();
        let is_separator = matches!(line.trim_end(), "#---" | "!---");
        if !is_separator && (entry.is_empty() || entry.starts_with(['#', '!'])) {
            continue;
        }
        values += 1;
        if values > MAX_VALUES {
            return Err(too_many_values(&place));
        }
        if is_separator {
            documents.push(std::mem::replace(&mut document, Node::new("", &place)));
            continue;
        }
        let mut last = line;
        while last.chars().rev().take_while(|&c| c == '\\').count() % 2 == 1 {
            entry.pop();
            last = lines.next().map_or("", |(_, next)| next.trim_start_matches(BLANKS));
            entry.push_str(last);
        }
        let (key, value) = split(&entry);
        let key = unescape(key, &place)?;
        // Spring's own shorthand: `key[]=a,b` is a list, as `key=a,b` is.
        let node = document.make(parts(key.trim_end_matches("[]")), &place)?;
        (node.value, node.place) = (Some(unescape(value, &place)?), place);
    }
    documents.push(document);
    Ok(documents)
}

fn split(entry: &str) -> (&str, &str) {
    let mut is_escaped = false;
    let end = entry.find(|c| {
        let ends = !is_escaped && (c == '=' || c == ':' || BLANKS.contains(&c));
        is_escaped = !is_escaped && c == '\\';
        ends
    });
    let (key, rest) = entry.split_at(end.unwrap_or(entry.len()));
    let rest = rest.trim_start_matches(BLANKS);
    (key, rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start_matches(BLANKS))
}

fn unescape(text: &str, place: &Place) -> Result<String> {
    // A character beyond the basic plane is written as two escapes.
    let (mut units, mut chars) = (Vec::new(), text.chars());
    while let Some(c) = chars.next() {
        let c = match (c, if c == '\\' { chars.next() } else { None }) {
            (_, Some('u')) => {
                let digits: String = chars.by_ref().take(4).collect();
                let unit = u16::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 4);
                let cause = "\\u needs four hexadecimal digits; write \\\\ for a backslash";
                units.push(unit.ok_or_else(|| place.error(cause))?);
                continue;
            }
            (_, Some('t')) => '\t',
            (_, Some('n')) => '\n',
            (_, Some('r')) => '\r',
            (_, Some('f')) => '\x0c',
            (_, Some(other)) | (other, None) => other,
        };
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    Ok(String::from_utf16_lossy(&units))
}
