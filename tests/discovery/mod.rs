//! Endpoints from registries and DNS.
