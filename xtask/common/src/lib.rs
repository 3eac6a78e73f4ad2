//! What `xtask`, `xtask-interop` and `xtask-bench` share.

pub mod command;
pub mod conda;
pub mod credentials;
pub mod go;
pub mod java;
pub mod machine;
pub mod options;
pub mod server;
pub mod spring;
pub mod system;
pub mod usage;
pub mod venv;
pub mod workspace;
