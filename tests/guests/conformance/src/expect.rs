//! Assertions that return an error with their place, since a panic would only give a 500.

use std::fmt::Debug;
use std::panic::Location;

use gatewright_sdk::{ErrorKind, Result};

#[track_caller]
pub(crate) fn same<A: PartialEq<B> + Debug, B: Debug>(found: A, expected: B) -> Result<()> {
    if found == expected {
        return Ok(());
    }
    Err(format!("{}: expected {expected:?}, found {found:?}", Location::caller()).into())
}

#[track_caller]
pub(crate) fn text(found: Option<String>, expected: &str) -> Result<()> {
    same(found.as_deref(), Some(expected))
}

#[track_caller]
pub(crate) fn fails<T>(kind: ErrorKind, result: Result<T>) -> Result<()> {
    same(result.err().map(|error| error.kind()), Some(kind))
}
