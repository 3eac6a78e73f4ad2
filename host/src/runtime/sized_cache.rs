//! A concurrent cache whose bound is in bytes.

use quick_cache::Weighter;
use quick_cache::sync::Cache;

pub(crate) type SizedCache<K, V> = Cache<K, V, ByBytes<K, V>, foldhash::fast::RandomState>;

#[derive(Clone)]
pub(crate) struct ByBytes<K, V>(fn(&K, &V) -> usize);

impl<K, V> Weighter<K, V> for ByBytes<K, V> {
    fn weight(&self, key: &K, value: &V) -> u64 {
        self.0(key, value) as u64
    }
}

/// `entries` is about how many fit into `bytes`, and `size` estimates the memory of one.
pub(crate) fn new<K: Clone + Eq + std::hash::Hash, V: Clone>(
    entries: u64,
    bytes: u64,
    size: fn(&K, &V) -> usize,
) -> SizedCache<K, V> {
    let (hasher, lifecycle) = Default::default();
    Cache::with(entries as usize, bytes, ByBytes(size), hasher, lifecycle)
}
