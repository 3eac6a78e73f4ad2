//! Compiles the Rust blocks of the README and the docs, and runs the tests among them. As doctests
//! they would not do: a doctest skips its `#[test]` functions.

#[cfg(test)]
include!(concat!(env!("OUT_DIR"), "/blocks.rs"));
