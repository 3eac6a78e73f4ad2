//! The sandbox: compiled components, their instances, and the host's side of the WIT.

mod bindings;
pub(crate) mod bundled;
mod code;
mod entry;
mod failures;
mod fast_path;
mod fault;
mod filter;
mod hooks;
mod host;
mod instance;
mod loan;
mod memory;
mod meter;
mod overview;
mod plugin;
mod pool;
mod reporting;
mod runtime;
mod serving;
mod stream;
mod tape;
mod ticker;
mod turn;

pub(crate) use code::{Code, Hash};
pub(crate) use entry::{HookResult, PluginEntry, Recording, Refusal, StreamRequests};
pub(crate) use failures::Incident;
pub(crate) use filter::PluginFilter;
pub(crate) use overview::Overview;
pub(crate) use plugin::{Grants, Plugin, Profile, Services, Usage};
pub(crate) use runtime::Runtime;
