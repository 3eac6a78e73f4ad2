//! Balancing, health, retries, breakers and fallbacks.
