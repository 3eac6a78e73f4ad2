//! An upstream's `credentials`: how the gateway proves itself to it.

use serde::Deserialize;

#[derive(Clone, PartialEq, Deserialize)]
pub(crate) struct Credentials {}
