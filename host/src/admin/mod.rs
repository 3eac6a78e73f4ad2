//! The admin listener: Spring's actuator and the gateway's own API, on a thread of their own.
//!
//! Each topic is a file that describes and handles its operations. The router and the OpenAPI
//! document are both made from those descriptions.

mod actuator;
mod connections;
mod context;
mod dashboard;
pub(crate) mod explain;
pub(crate) mod history;
mod keys;
mod listener;
mod metrics;
mod openapi;
mod operation;
mod outbox;
mod overviews;
mod paging;
mod problem;
pub(crate) mod requests;
mod router;
pub(crate) mod status;
pub(crate) mod token;
pub(crate) mod upgrade;
mod usage;

pub(crate) use self::context::{Process, ReloadAnswer, Settings, Successor, UpgradeAnswer};
pub(crate) use self::listener::Listener;
