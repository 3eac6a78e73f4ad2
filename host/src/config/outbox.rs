//! `[outbox]`: how many requests are kept for later, and how they are delivered.

use serde::Deserialize;

#[derive(Clone, Default, PartialEq, Deserialize)]
pub(crate) struct Outbox {}
