//! The gateway's own API keys, and key services.
