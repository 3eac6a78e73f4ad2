//! `[tracing]`: which requests are traced, and where their spans go.

use serde::Deserialize;

#[derive(Clone, PartialEq, Deserialize)]
pub(crate) struct Tracing {}
