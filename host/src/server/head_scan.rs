//! Finds request heads that have both `Content-Length` and `Transfer-Encoding`.
//!
//! hyper reads such a request as chunked, hides the length, and closes the connection after it.
//! That is safe, but a proxy in front may have read it otherwise, so it is better refused.

const LENGTH: &[u8] = b"content-length:";
const ENCODING: &[u8] = b"transfer-encoding:";

#[derive(Default)]
pub(super) struct HeadScan {
    line_start: [u8; ENCODING.len()],
    line_length: usize,
    has_length: bool,
    has_encoding: bool,
    /// A head with a body has ended, and where the next begins is not known.
    in_body: bool,
    ambiguous: bool,
}

impl HeadScan {
    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        while !self.in_body && !bytes.is_empty() {
            let end = memchr::memchr(b'\n', bytes);
            let part = &bytes[..end.unwrap_or(bytes.len())];
            let room = self.line_start.get_mut(self.line_length..).unwrap_or_default();
            let count = room.len().min(part.len());
            room[..count].copy_from_slice(&part[..count]);
            self.line_length += part.len();
            let Some(end) = end else { return };
            self.end_line();
            bytes = &bytes[end + 1..];
        }
    }

    fn end_line(&mut self) {
        let line = &self.line_start[..std::mem::take(&mut self.line_length).min(ENCODING.len())];
        let is =
            |name: &[u8]| line.get(..name.len()).is_some_and(|it| it.eq_ignore_ascii_case(name));
        self.has_length |= is(LENGTH);
        self.has_encoding |= is(ENCODING);
        if matches!(line, b"" | b"\r") {
            self.ambiguous |= self.has_length && self.has_encoding;
            self.in_body = self.has_length || self.has_encoding;
        }
    }

    /// Called when no request is in flight, so that what comes next is a head.
    pub(super) fn resume(&mut self) {
        if self.in_body {
            *self = Self::default();
        }
    }

    pub(super) fn found_ambiguous(&self) -> bool {
        self.ambiguous
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_ambiguous_however_split(wire: &str) -> Vec<bool> {
        let mut results: Vec<bool> = (1..=wire.len())
            .map(|size| {
                let mut scan = HeadScan::default();
                wire.as_bytes().chunks(size).for_each(|chunk| scan.read(chunk));
                scan.found_ambiguous()
            })
            .collect();
        results.dedup();
        results
    }

    #[test]
    fn both_headers_are_found_behind_a_pipelined_request() {
        let wire = "GET / HTTP/1.1\r\n\r\nPOST / HTTP/1.1\r\nTRANSFER-encoding: chunked\r\nContent-Length: 3\r\n\r\n";
        assert_eq!(is_ambiguous_however_split(wire), [true]);
    }

    #[test]
    fn a_body_is_not_taken_for_a_head() {
        let wire = "POST / HTTP/1.1\r\nContent-Length: 60\r\n\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n";
        assert_eq!(is_ambiguous_however_split(wire), [false]);
    }
}
