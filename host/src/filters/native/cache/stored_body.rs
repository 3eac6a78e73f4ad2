//! A cached body, which slow clients may still be reading after it has left the cache.
//!
//! While it is in the cache it counts against the cache's `size`, however many read it. After that
//! one of its readers is charged for it, and when that one is done, the next.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::exchange::Exchange;
use crate::exchange::memory::{self, Charge, FREE_BYTES};

#[derive(Default)]
pub(super) struct StoredBody {
    bytes: Bytes,
    /// None for a body that is too small to be charged.
    readers: Option<Arc<Mutex<Readers>>>,
}

#[derive(Default)]
struct Readers {
    charges: BTreeMap<u64, Charge>,
    last_number: u64,
    /// Zero while the body is in the cache, and then its length.
    uncached_bytes: usize,
}

impl StoredBody {
    pub(super) fn new(bytes: Bytes) -> Self {
        Self { readers: (bytes.len() > FREE_BYTES).then(Arc::default), bytes }
    }

    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }

    pub(super) fn read_for(&self, exchange: &Exchange) -> Bytes {
        let Some(shared) = &self.readers else { return self.bytes.clone() };
        let charge = exchange.account().empty_charge();
        let mut readers = shared.lock();
        readers.last_number += 1;
        let number = readers.last_number;
        readers.charges.insert(number, charge);
        let reading = scopeguard::guard(shared.clone(), move |shared| {
            let mut readers = shared.lock();
            readers.charges.remove(&number);
            readers.charge_oldest();
        });
        memory::with_guard(self.bytes.clone(), reading)
    }
}

impl Drop for StoredBody {
    fn drop(&mut self) {
        if let Some(readers) = &self.readers {
            let mut readers = readers.lock();
            readers.uncached_bytes = self.bytes.len();
            readers.charge_oldest();
        }
    }
}

impl Readers {
    fn charge_oldest(&mut self) {
        if let Some(charge) = self.charges.values_mut().next() {
            charge.set(self.uncached_bytes);
        }
    }
}
