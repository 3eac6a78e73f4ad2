//! A plugin as one generation runs it: its code, limits, grants and instances.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::pool::Pool;
use super::{Code, Runtime};
use crate::config::{self, Grant, PluginLimits};
use crate::exchange::Reserved;
use crate::identity::api_keys::ApiKeys;
use crate::identity::issuers::Issuers;
use crate::per_worker::PerWorker;
use crate::state::{Durable, State};
use crate::telemetry::Line;
use crate::telemetry::metrics::PluginMetrics;
use crate::upstream::Upstreams;

/// What a generation offers its plugins, subject to their grants.
pub(crate) struct Services {
    pub(crate) upstreams: Upstreams,
    pub(crate) issuers: Issuers,
    pub(crate) api_keys: Arc<ApiKeys>,
    pub(crate) state: State,
    pub(crate) durable: Durable,
    /// Known once every filter is configured.
    pub(crate) reserved: OnceLock<Arc<Reserved>>,
}

#[derive(Clone, Default)]
pub(crate) struct Grants {
    pub(crate) upstreams: Grant,
    pub(crate) issuers: Grant,
    pub(crate) read: Grant,
    pub(crate) write: Grant,
    pub(crate) identity: bool,
}

impl Grants {
    /// Each key of `allow` takes the place of what was granted before.
    pub(crate) fn adjusted(self, allow: &config::Allow) -> Self {
        let adjust = |before: Grant, listed: &Option<Grant>| listed.clone().unwrap_or(before);
        Self {
            upstreams: adjust(self.upstreams, &allow.upstreams),
            issuers: adjust(self.issuers, &allow.issuers),
            read: adjust(self.read, &allow.read),
            write: adjust(self.write, &allow.write),
            identity: allow.identity.unwrap_or(self.identity),
        }
    }
}

/// Who a plugin is to the host, and what it may do.
#[derive(Clone)]
pub(crate) struct Profile {
    pub(crate) name: String,
    /// Whether this is the version on trial beside the current one.
    pub(crate) is_candidate: bool,
    pub(crate) limits: PluginLimits,
    pub(crate) grants: Grants,
    pub(crate) services: Arc<Services>,
    pub(crate) metrics: Arc<PluginMetrics>,
}

pub(crate) struct Plugin {
    pub(crate) profile: Arc<Profile>,
    pub(crate) code: Arc<Code>,
    pub(super) runtime: Arc<Runtime>,
    pub(super) pools: PerWorker<Pool>,
    pub(super) memory: Arc<AtomicUsize>,
    /// Numbers its filters, so that an instance can find the ones it has configured.
    pub(super) filter_count: AtomicUsize,
}

/// What a plugin's hooks have cost.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) cpu: Duration,
    /// Of the largest instance.
    pub(crate) memory: usize,
}

impl Profile {
    /// Adds the fields that tie a log line to this plugin.
    pub(super) fn identify(&self, line: &mut Line) {
        line.text("plugin", &self.name);
        if self.is_candidate {
            line.scalar("candidate", true);
        }
    }
}

impl Plugin {
    pub(crate) fn new(runtime: &Arc<Runtime>, code: Arc<Code>, profile: Profile) -> Arc<Self> {
        let plugin = Arc::new(Self {
            pools: PerWorker::new(|| Pool::new(&profile.limits)),
            profile: Arc::new(profile),
            code,
            runtime: runtime.clone(),
            memory: Arc::default(),
            filter_count: AtomicUsize::new(0),
        });
        runtime.watch(&plugin);
        plugin
    }

    /// The usage since the last call.
    pub(crate) fn take_usage(&self) -> Usage {
        self.pools.iter().fold(Usage::default(), |usage, pool| Usage {
            cpu: usage.cpu + Duration::from_nanos(pool.cpu_nanos.swap(0, Relaxed)),
            memory: usage.memory.max(pool.peak_memory.swap(0, Relaxed)),
        })
    }

    /// Drops the instances that this thread has left idle.
    pub(crate) fn release_instances(&self) {
        while self.pools.local().idle.pop().is_some() {}
    }
}
