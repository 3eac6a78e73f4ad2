//! Lists that are given a page at a time.

use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::problem::Problem;

const LARGEST: u32 = 1000;

/// How many items a page may have.
#[derive(Clone, Copy, Deserialize, Serialize, JsonSchema)]
#[schemars(example = 100)]
pub(super) struct Limit(#[schemars(range(min = 1, max = LARGEST))] u32);

impl Default for Limit {
    fn default() -> Self {
        Self(100)
    }
}

impl Limit {
    /// One more than a page, which tells whether another page follows.
    pub(super) fn to_fetch(self) -> Result<u32, Problem> {
        if !(1..=LARGEST).contains(&self.0) {
            let detail = format!("limit: must be from 1 to {LARGEST}");
            return Err(Problem::new(StatusCode::BAD_REQUEST, detail));
        }
        Ok(self.0 + 1)
    }

    /// Cuts what was fetched down to a page, and gives its last item if another page follows.
    pub(super) fn cut<T>(self, items: &mut Vec<T>) -> Option<&T> {
        let has_more = items.len() > self.0 as usize;
        items.truncate(self.0 as usize);
        items.last().filter(|_| has_more)
    }
}
