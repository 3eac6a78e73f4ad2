//! The calls of `store`, each of which may wait.

use super::bindings::gatewright::filter::store as wit;
use super::bindings::gatewright::filter::types::Error;
use super::briefing;

macro_rules! after_edits {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        pub(crate) fn $name(store: &str, key: &str, $($argument: $type),*) -> Result<$result, Error> {
            briefing::apply_edits();
            wit::$name(store, key, $($argument),*)
        }
    )*};
}

after_edits! {
    get() -> Option<Vec<u8>>;
    set(value: &[u8], ttl_ms: Option<u64>) -> ();
    delete() -> ();
    keys(after: Option<&str>) -> Vec<String>;
    increment(by: i64, ttl_ms: Option<u64>) -> i64;
    swap(old: Option<&[u8]>, new: &[u8], ttl_ms: Option<u64>) -> bool;
}
