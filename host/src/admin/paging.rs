//! Lists that are given a page at a time.

use http::StatusCode;

use super::problem::Problem;

const DEFAULT: u32 = 100;
const LARGEST: u32 = 1000;

/// The `limit` of a query.
#[derive(Clone, Copy)]
pub(super) struct Limit(u32);

impl Limit {
    pub(super) const MEANING: &str = "From 1 to 1000; 100 by default";

    pub(super) fn new(asked: Option<u32>) -> Result<Self, Problem> {
        match asked.unwrap_or(DEFAULT) {
            limit @ 1..=LARGEST => Ok(Self(limit)),
            _ => {
                let detail = format!("limit: must be from 1 to {LARGEST}");
                Err(Problem::new(StatusCode::BAD_REQUEST, detail))
            }
        }
    }

    /// One more than a page, which tells whether another page follows.
    pub(super) fn to_fetch(self) -> u32 {
        self.0 + 1
    }

    /// Cuts what was fetched down to a page, and gives its last item if another page follows.
    pub(super) fn cut<T>(self, items: &mut Vec<T>) -> Option<&T> {
        let has_more = items.len() > self.0 as usize;
        items.truncate(self.0 as usize);
        items.last().filter(|_| has_more)
    }
}
