//! Spring Cloud Gateway's configuration in, gateway.toml out.
