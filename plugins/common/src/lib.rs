//! What several bundled plugins do alike. Like them, it uses only the public SDK.

pub mod claim;
pub mod consumer;
pub mod key;
pub mod roles;
