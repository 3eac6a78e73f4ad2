//! Counts a thread's page faults, which bound the memory that the thread has made resident.

use std::cell::OnceCell;
use std::fs::File;
use std::os::unix::fs::FileExt;

thread_local! {
    static STAT: OnceCell<Option<File>> = const { OnceCell::new() };
}

/// A page for each fault of this thread so far, in bytes. None where the system does not count
/// faults, or one fault can bring a huge page.
pub(super) fn faulted_bytes() -> Option<usize> {
    STAT.with(|stat| {
        let mut line = [0; 512];
        let length = stat.get_or_init(open).as_ref()?.read_at(&mut line, 0).ok()?;
        // Every thread has had a fault, so zero means that they are not counted, as in gVisor.
        let faults = parse(&line[..length]).filter(|faults| *faults > 0)?;
        Some(faults.wrapping_mul(rustix::param::page_size()))
    })
}

/// The allocator turns huge pages off for the whole process.
#[cfg(target_os = "linux")]
fn open() -> Option<File> {
    let has_small_pages = rustix::thread::transparent_huge_pages_are_disabled().ok()?;
    has_small_pages.then(|| File::open("/proc/thread-self/stat").ok())?
}

#[cfg(not(target_os = "linux"))]
fn open() -> Option<File> {
    None
}

/// The sum of `minflt` and `majflt`, which are the eighth and tenth fields after the thread's name.
fn parse(line: &[u8]) -> Option<usize> {
    let after_name = &line[memchr::memrchr(b')', line)? + 1..];
    let mut fields = str::from_utf8(after_name).ok()?.split_ascii_whitespace();
    let (minor, major) = (fields.nth(7)?, fields.nth(1)?);
    Some(minor.parse::<usize>().ok()? + major.parse::<usize>().ok()?)
}

#[cfg(test)]
mod tests {
    #[test]
    fn both_kinds_of_fault_count_whatever_the_name() {
        assert_eq!(super::parse(b"7 (a) b) R 1 7 7 0 -1 4194368 120 9000 3 8000 0 0"), Some(123));
    }
}
