//! The bundled plugins.

mod api_key;
mod grpc_web;
mod keycloak_jwt;
mod logging;
mod rate_limit;
