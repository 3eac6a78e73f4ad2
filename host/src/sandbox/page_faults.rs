//! Counts a thread's page faults, which bound the memory that the thread has made resident.

/// A page for each fault of this thread so far, in bytes. None where the system does not count
/// faults, or one fault can bring a huge page.
#[cfg(target_os = "linux")]
pub(super) fn faulted_bytes() -> Option<usize> {
    use std::sync::LazyLock;

    use nix::sys::resource::{UsageWho, getrusage};

    // The allocator turns huge pages off for the whole process.
    static HAS_SMALL_PAGES: LazyLock<bool> =
        LazyLock::new(|| rustix::thread::transparent_huge_pages_are_disabled().unwrap_or(false));
    let usage = HAS_SMALL_PAGES.then(|| getrusage(UsageWho::RUSAGE_THREAD).ok())??;
    let faults = usize::try_from(usage.minor_page_faults() + usage.major_page_faults()).ok();
    // Every thread has had a fault, so zero means that they are not counted, as in gVisor.
    Some(faults.filter(|faults| *faults > 0)?.wrapping_mul(rustix::param::page_size()))
}

#[cfg(not(target_os = "linux"))]
pub(super) fn faulted_bytes() -> Option<usize> {
    None
}
