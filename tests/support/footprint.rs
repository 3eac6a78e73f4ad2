//! What a running gateway holds of the machine, as Linux tells it.

use std::fs;

use super::Gateway;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Footprint {
    pub(crate) resident_mib: usize,
    pub(crate) threads: usize,
    pub(crate) descriptors: usize,
    pub(crate) mappings: usize,
}

impl Footprint {
    pub(crate) fn of(gateway: &Gateway) -> Self {
        let path = |name: &str| format!("/proc/{}/{name}", gateway.pid().as_raw_nonzero());
        let status = fs::read_to_string(path("status")).unwrap();
        let number = |name: &str| -> usize {
            let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
            line.split_whitespace().next().unwrap().parse().unwrap()
        };
        Self {
            resident_mib: number("VmRSS:") >> 10,
            threads: number("Threads:"),
            descriptors: fs::read_dir(path("fd")).unwrap().count(),
            mappings: fs::read_to_string(path("maps")).unwrap().lines().count(),
        }
    }
}
