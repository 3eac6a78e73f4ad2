//! A route's `fallback`.
