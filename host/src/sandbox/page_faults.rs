//! Counts a thread's page faults, which bound the memory that the thread has made resident.

/// Turns huge pages off for the whole process. One fault could otherwise bring in 2 MiB.
pub(crate) fn use_small_pages() {
    // If it fails, `faulted_bytes` gives None.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// A page for each fault of this thread so far, in bytes. None where the system does not count
/// faults, or one fault can bring a huge page.
#[cfg(target_os = "linux")]
pub(super) fn faulted_bytes() -> Option<usize> {
    use std::sync::LazyLock;

    use nix::sys::resource::{UsageWho, getrusage};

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
