//! Writes log lines to stdout or to the access file, and knows which of them did not get there.

use std::io::{self, ErrorKind, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use super::access;

/// How long to wait before retrying when a non-blocking stdout is full.
const PAUSE_WHEN_FULL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Output {
    is_access_file: bool,
    /// Whether the last write failed.
    is_failing: bool,
    failure: Option<String>,
    /// Whether only a part of the last line was written.
    is_in_mid_line: bool,
}

impl Output {
    pub(super) fn access_file() -> Self {
        Self { is_access_file: true, ..Self::default() }
    }

    pub(super) fn name(&self) -> &'static str {
        if self.is_access_file { "log.access-file" } else { "stdout" }
    }

    /// Gives the number of lines that were lost, in whole or in part.
    pub(super) fn write(&mut self, mut lines: &[u8]) -> u64 {
        if lines.is_empty() {
            return 0;
        }
        // Without this, the first good line would be joined to the broken one.
        let mut line_end: &[u8] = if self.is_in_mid_line { b"\n" } else { b"" };
        let outcome = self.write_all(&mut line_end).and_then(|()| self.write_all(&mut lines));
        let was_failing = std::mem::replace(&mut self.is_failing, outcome.is_err());
        if let (Err(error), false) = (outcome, was_failing) {
            let _ = writeln!(
                io::stderr(),
                "warning: log lines are dropped: {} fails: {error}",
                self.name()
            );
            self.failure = Some(error.to_string());
        }
        memchr::memchr_iter(b'\n', lines).count() as u64
    }

    pub(super) fn is_failing(&self) -> bool {
        self.is_failing
    }

    /// Why writes failed, if any did since the last call.
    pub(super) fn take_failure(&mut self) -> Option<String> {
        self.failure.take()
    }

    /// Writes `bytes`, leaving the unwritten rest in it. This bypasses the standard library's
    /// buffer, which would hide how much was written.
    fn write_all(&mut self, bytes: &mut &[u8]) -> io::Result<()> {
        match self.is_access_file.then(|| access::FILE.lock()).as_deref_mut() {
            Some(Some(file)) => self.write_to(file.current(), bytes),
            Some(None) | None => self.write_to(io::stdout().lock(), bytes),
        }
    }

    fn write_to(&mut self, target: impl AsFd, bytes: &mut &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match rustix::io::write(&target, bytes).map_err(io::Error::from) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(count) => {
                    self.is_in_mid_line = bytes[count - 1] != b'\n';
                    *bytes = &bytes[count..];
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    std::thread::sleep(PAUSE_WHEN_FULL);
                }
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}
