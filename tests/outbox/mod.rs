//! Requests that are kept for later.
