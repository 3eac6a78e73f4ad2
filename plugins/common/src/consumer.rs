//! Naming the consumer, to later filters and to the backend.

use gatewright_sdk::prelude::*;

const HEADER: &str = "x-consumer";

/// For `configure`.
pub fn reserve_header() -> Result<()> {
    gatewright_sdk::reserve_header(HEADER)
}

pub fn set(exchange: &Exchange, name: &str) -> Result<()> {
    exchange.set_attribute("consumer", name)?;
    exchange.request().set_header(HEADER, name)
}

/// Whether a backend would read the header as exactly this name.
pub fn is_fit_name(name: &str) -> bool {
    (1..=255).contains(&name.len()) && name.trim() == name && !name.contains(char::is_control)
}
