//! Logging browsers in, and credentials for upstreams.
