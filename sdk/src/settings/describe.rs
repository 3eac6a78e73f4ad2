//! Gives `#[filter]` the schema of settings that have one, without requiring it of all.
//!
//! The macro calls `(&SettingsOf::<T>(…)).schema()`. Rust takes the first `impl` below if `T` meets its
//! bound, and otherwise adds a reference, and takes the second.

use std::marker::PhantomData;

#[doc(hidden)]
pub struct SettingsOf<T>(pub PhantomData<T>);

#[doc(hidden)]
pub trait Describe {
    fn schema(&self) -> Option<String>;
}

#[cfg(feature = "schema")]
impl<T: schemars::JsonSchema> Describe for SettingsOf<T> {
    fn schema(&self) -> Option<String> {
        Some(super::schema::<T>().to_string())
    }
}

impl<T> Describe for &SettingsOf<T> {
    fn schema(&self) -> Option<String> {
        None
    }
}
