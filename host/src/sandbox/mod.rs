//! The sandbox: compiled components, their instances, and the host's side of the WIT.
//!
//! The `Runtime` is the engine, and lasts as long as the process. A `Plugin` is code with its
//! instance pools and its `Profile`, which is what the configuration says of it. A `PluginEntry` adds
//! one set of settings. An `Instance` has a store, whose data is a `host::Host`, and a
//! `host::HookCall` is in that store for the length of one hook.
//!
//! A hook goes from `filter` to `entry`, which takes an instance from the `pool` and runs the hook
//! under a `meter`. `serving` hands it to the guest, and returns the guest's verdict. A hook that
//! waits holds one of the pool's `places`.

mod bindings;
mod buffering;
pub(crate) mod bundled;
mod capture;
mod code;
mod compiling;
mod data_files;
mod entry;
mod failures;
mod fast_path;
mod fault;
mod filter;
mod handoff;
mod host;
mod instance;
pub(crate) mod manifest;
mod memory;
mod memory_account;
mod meter;
mod more_hooks;
mod overview;
mod page_faults;
mod places;
mod plugin;
mod pool;
mod recorder;
mod reporting;
mod runtime;
mod serving;
mod standing;
mod stream;
mod ticker;
mod timers;
mod version_stats;

pub(crate) use buffering::Buffering;
pub(crate) use capture::Script;
pub(crate) use code::Code;
pub(crate) use data_files::DataFiles;
pub(crate) use entry::{HookResult, PluginEntry, Refusal};
pub(crate) use failures::Incident;
pub(crate) use filter::PluginFilter;
pub(crate) use overview::Overview;
pub(crate) use page_faults::use_small_pages;
pub(crate) use plugin::{Grants, Plugin, Profile, Services, Usage};
pub(crate) use recorder::Recording;
pub(crate) use runtime::Runtime;
pub(crate) use stream::StreamRequests;
pub(crate) use timers::Timers;
