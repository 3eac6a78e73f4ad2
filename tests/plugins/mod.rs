//! The four bundled plugins.

mod api_key;
mod keycloak_jwt;
mod logging;
mod rate_limit;
