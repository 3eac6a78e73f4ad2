//! Other products' configuration in, gateway.toml out.

pub(crate) mod openapi;
pub(crate) mod spring;
