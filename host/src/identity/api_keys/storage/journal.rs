//! The journal tells gateways what to forget. Every commit adds an entry: a random id, then the
//! hashes whose records it replaced or removed, with spaces between. Any other word stands for all.
//!
//! Ids are random and not counted, so that a store that was emptied or put back to an earlier state
//! cannot pass for the one that a gateway knew.

use super::{Hash, Swap};

/// How many entries are kept.
pub(crate) const LENGTH: u32 = 1000;

pub(super) fn entry(swaps: &[Swap]) -> String {
    let hashes = swaps.iter().flat_map(|swap| &swap.old_hashes);
    hashes.fold(format!("{:032x}", fastrand::u128(..)), |entry, hash| format!("{entry} {hash}"))
}

/// The hashes touched after the entry `seen`, given the newest entries first. `None` if they may
/// be any.
pub(in super::super) fn changed_since(entries: &[String], seen: Option<&str>) -> Option<Vec<Hash>> {
    let unseen = &entries[..entries.iter().position(|entry| Some(entry.as_str()) == seen)?];
    unseen.iter().flat_map(|entry| entry.split(' ').skip(1)).map(|it| it.parse().ok()).collect()
}
