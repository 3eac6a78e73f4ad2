//! A filter with 20 MiB of initial data, which its instances share until they write to it.
//!
//! It writes to all of the data if the request has the header `x-write`. Then it waits for the
//! request's body.

use std::hint::black_box;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use gatewright_sdk::prelude::*;
use serde::Deserialize;

const WORDS: usize = (20 << 20) / size_of::<u64>();
const WORDS_IN_A_PAGE: usize = 4096 / size_of::<u64>();

static TABLE: [AtomicU64; WORDS] = [const { AtomicU64::new(u64::MAX) }; WORDS];

#[derive(Deserialize)]
struct Bulky {}

#[filter]
impl Filter for Bulky {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        if exchange.request().header("x-write").is_some() {
            black_box(&TABLE).iter().step_by(WORDS_IN_A_PAGE).for_each(|it| it.store(0, Relaxed));
        }
        log::info("waiting", &[]);
        exchange.request().body()?;
        Ok(Verdict::Proceed)
    }
}
