//! Tracks HTTP/1.1 message boundaries in a client's bytes, alongside hyper's own parser.
//!
//! hyper does not expose its position in the stream. It also accepts a request with both
//! `Content-Length` and `Transfer-Encoding` as chunked, and hides the length. A proxy in front may
//! have used the length instead, which allows request smuggling, so the gateway refuses such a
//! request. Every byte read from the socket passes through `Framing::read`. It scans heads, chunk
//! sizes and trailers line by line, and skips body data by count. The result says which request is
//! ambiguous, whether a head is incomplete (for the header timeout), and whether a body has fully
//! arrived (for keep-alive).

use std::cmp::Ordering;

/// Only this many bytes of each line are inspected.
const LINE_BYTES: usize = 128;

#[derive(Default)]
pub(crate) struct Framing {
    place: Place,
    /// The start of a line whose end has not come.
    line: Vec<u8>,
    /// How many heads have ended. Requests are numbered from 1.
    heads: u64,
    ambiguous: Option<u64>,
}

#[derive(Clone, Copy, Default)]
enum Place {
    #[default]
    Between,
    Head {
        length: Option<u64>,
        is_chunked: bool,
    },
    Body(u64),
    ChunkSize,
    /// The bytes left in the chunk, including the CRLF after its data.
    Chunk(u64),
    Trailers,
}

impl Framing {
    pub(crate) fn read(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let taken = match self.place {
                Place::Body(left) => self.skip(bytes, left, Place::Body, Place::Between),
                Place::Chunk(left) => self.skip(bytes, left, Place::Chunk, Place::ChunkSize),
                _ => self.read_line(bytes),
            };
            bytes = &bytes[taken..];
        }
    }

    fn skip(&mut self, bytes: &[u8], left: u64, more: fn(u64) -> Place, next: Place) -> usize {
        let taken = left.min(bytes.len() as u64);
        self.place = if taken == left { next } else { more(left - taken) };
        taken as usize
    }

    fn read_line(&mut self, bytes: &[u8]) -> usize {
        let end = memchr::memchr(b'\n', bytes);
        let part = &bytes[..end.unwrap_or(bytes.len()).min(LINE_BYTES - self.line.len())];
        let Some(end) = end else {
            self.line.extend_from_slice(part);
            return bytes.len();
        };
        if self.line.is_empty() {
            self.end_line(part);
        } else {
            let line = [&std::mem::take(&mut self.line), part].concat();
            self.end_line(&line);
        }
        end + 1
    }

    fn end_line(&mut self, line: &[u8]) {
        let is_blank = matches!(line, b"" | b"\r");
        // A length padded past `LINE_BYTES` cannot be read, so later boundaries would be wrong.
        let hides_length = line.len() == LINE_BYTES
            && match self.place {
                Place::ChunkSize => line.iter().all(u8::is_ascii_hexdigit),
                _ => value(line, b"content-length:").is_some(),
            };
        if hides_length {
            self.ambiguous.get_or_insert(self.heads + 1);
        }
        self.place = match self.place {
            Place::Between if !is_blank => Place::Head { length: None, is_chunked: false },
            Place::Head { length, is_chunked } if is_blank => {
                self.heads += 1;
                if is_chunked && length.is_some() {
                    self.ambiguous.get_or_insert(self.heads);
                }
                match length {
                    _ if is_chunked => Place::ChunkSize,
                    None | Some(0) => Place::Between,
                    Some(length) => Place::Body(length),
                }
            }
            Place::Head { length, is_chunked } => Place::Head {
                length: value(line, b"content-length:").map(|it| number(it, 10)).or(length),
                is_chunked: is_chunked || value(line, b"transfer-encoding:").is_some(),
            },
            Place::ChunkSize => match number(line, 16) {
                0 => Place::Trailers,
                size => Place::Chunk(size.saturating_add(2)),
            },
            Place::Trailers if is_blank => Place::Between,
            unchanged => unchanged,
        };
    }

    pub(crate) fn heads(&self) -> u64 {
        self.heads
    }

    /// Whether a head has begun and not ended.
    pub(crate) fn is_in_head(&self) -> bool {
        match self.place {
            Place::Between => !self.line.is_empty(),
            place => matches!(place, Place::Head { .. }),
        }
    }

    pub(crate) fn is_ambiguous(&self, request: u64) -> bool {
        self.ambiguous == Some(request)
    }

    /// Whether the request with this number has fully arrived.
    pub(crate) fn has_ended(&self, request: u64) -> bool {
        match self.heads.cmp(&request) {
            Ordering::Equal => matches!(self.place, Place::Between | Place::Head { .. }),
            order => order.is_gt(),
        }
    }
}

fn value<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (start, value) = line.split_at_checked(name.len())?;
    start.eq_ignore_ascii_case(name).then(|| value.trim_ascii_start())
}

/// Parses the leading digits. Invalid input does not matter: hyper rejects it and closes the
/// connection.
fn number(text: &[u8], radix: u32) -> u64 {
    let digits = text.iter().map_while(|byte| char::from(*byte).to_digit(radix));
    digits.fold(0, |sum: u64, digit| sum.saturating_mul(radix.into()).saturating_add(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const BOTH: &str = "POST / HTTP/1.1\r\nTRANSFER-encoding: chunked\r\nContent-Length: 3\r\n\r\n";

    fn in_every_split(wire: &str) -> impl Iterator<Item = Framing> {
        (1..=wire.len()).map(|size| {
            let mut framing = Framing::default();
            wire.as_bytes().chunks(size).for_each(|chunk| framing.read(chunk));
            framing
        })
    }

    #[test]
    fn both_headers_are_found_behind_requests_with_bodies_that_look_like_heads() {
        let length = BOTH.len();
        let wire = format!(
            "GET / HTTP/1.1\r\n\r\n\
             PUT / HTTP/1.1\r\nContent-Length: {length}\r\n\r\n{BOTH}\r\n\
             PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n\
             {length:x};a=1\r\n{BOTH}\r\n0\r\nx-sum: 1\r\n\r\n{BOTH}"
        );
        for framing in in_every_split(&wire) {
            assert_eq!(framing.ambiguous, Some(4));
            assert!(framing.has_ended(3) && !framing.has_ended(4));
        }
    }

    #[test]
    fn a_length_that_is_padded_out_of_sight_is_not_trusted() {
        let (spaces, zeros) = (" ".repeat(LINE_BYTES), "0".repeat(LINE_BYTES));
        let padded = format!("PUT / HTTP/1.1\r\nContent-Length:{spaces}4\r\n\r\nbody");
        assert!(in_every_split(&padded).all(|framing| framing.is_ambiguous(1)));
        let padded = format!("PUT / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n{zeros}4\r\n");
        assert!(in_every_split(&padded).all(|framing| framing.is_ambiguous(2)));
    }

    #[test]
    fn only_the_start_of_a_head_counts_as_one() {
        let whole = "PUT / HTTP/1.1\r\nContent-Length: 2\r\n\r\nab\r\n";
        assert!(in_every_split(whole).all(|framing| !framing.is_in_head()));
        assert!(in_every_split(&format!("{whole}GE")).all(|framing| framing.is_in_head()));
    }
}
