//! A loaded plugin: its code, limits, grants and instance pools.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::fault::Fault;
use super::instance::Instance;
use super::memory_account::{MemoryAccount, MemoryBudget};
use super::meter::{Budget, Meter, StreamProgress};
use super::pool::Pool;
use super::serving::Serving;
use super::version_stats::VersionStats;
use super::{Buffering, Code, DataFiles, PluginEntry, Runtime, Script};
use crate::config::plan::Plans;
use crate::config::{self, Grant, PluginLimits};
use crate::exchange::Reserved;
use crate::identity::api_keys::ApiKeys;
use crate::identity::issuers::Issuers;
use crate::runtime::per_worker::PerWorker;
use crate::state::{DataDir, Durable, Memory, State};
use crate::telemetry::metrics::{FilterStats, OpenCount, PluginMetrics};
use crate::telemetry::{Line, key};
use crate::upstream::Upstreams;

/// Starting an interpreter or reading a long list of keys may take longer than a hook should.
const LEAST_SETUP_BUDGET: Budget =
    Budget { cpu: Duration::from_secs(1), time: Duration::from_secs(10) };

/// Added to that for each MiB of settings.
const SETUP_TIME_PER_MIB: Duration = Duration::from_secs(10);
/// Each worker's first instance configures this many filters in advance. A plugin with more would
/// multiply the time of a load by the number of workers.
const WARM_FILTERS: usize = 64;

/// What a generation offers its plugins, subject to their grants.
pub(crate) struct Services {
    pub(crate) upstreams: Upstreams,
    pub(crate) issuers: Issuers,
    pub(crate) api_keys: Arc<ApiKeys>,
    pub(crate) plans: Arc<Plans>,
    pub(crate) state: State,
    /// The reserved identity headers. Set once every filter is configured.
    pub(crate) reserved: OnceLock<Arc<Reserved>>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Grants {
    pub(crate) upstreams: Grant,
    pub(crate) issuers: Grant,
    pub(crate) read: Grant,
    pub(crate) write: Grant,
    pub(crate) identity: bool,
}

impl Grants {
    /// Applies a plugin's `allow` table. Each key that is present replaces the default grant.
    pub(crate) fn adjusted(self, allow: &config::Allow) -> Self {
        let adjust = |before: Grant, listed: &Option<config::Granted>| {
            listed.as_ref().map_or(before, config::Granted::grant)
        };
        Self {
            upstreams: adjust(self.upstreams, &allow.upstreams),
            issuers: adjust(self.issuers, &allow.issuers),
            read: adjust(self.read, &allow.read),
            write: adjust(self.write, &allow.write),
            identity: allow.identity.unwrap_or(self.identity),
        }
    }
}

/// A plugin's name, limits, grants and counters, shared by all its instances.
#[derive(Clone)]
pub(crate) struct Profile {
    pub(crate) name: String,
    /// Whether this is a candidate version, which is being tried beside the current one.
    pub(crate) is_candidate: bool,
    pub(crate) is_bundled: bool,
    pub(crate) limits: PluginLimits,
    pub(crate) grants: Grants,
    pub(crate) files: DataFiles,
    pub(crate) services: Arc<Services>,
    pub(crate) metrics: Arc<PluginMetrics>,
    pub(crate) stats: Arc<FilterStats>,
    pub(crate) version: Arc<VersionStats>,
    pub(crate) captures: bool,
    pub(crate) buffering: Option<Buffering>,
}

pub(crate) struct Plugin {
    pub(crate) profile: Arc<Profile>,
    pub(crate) code: Arc<Code>,
    /// Set by `plugin test`, for a case that gives the host's answers.
    pub(crate) script: OnceLock<Arc<Script>>,
    pub(super) runtime: Arc<Runtime>,
    pub(super) pools: PerWorker<Pool>,
    pub(super) memory: Arc<MemoryBudget>,
    /// The account of the initial memory that large instances share, while there are any.
    pub(super) image: Mutex<Weak<MemoryAccount>>,
    is_warm: AtomicBool,
    /// Whether one of its filters is so slow to configure that each worker keeps an instance.
    pub(super) stays_warm: AtomicBool,
    pub(super) instances: Arc<OpenCount>,
    /// The CPU time that `take_usage` has already reported, in nanoseconds.
    cpu_taken: AtomicU64,
    /// The next filter number. An instance looks up its configured filters by these numbers.
    pub(super) filter_count: AtomicUsize,
}

/// What a plugin's hooks have cost.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) cpu: Duration,
    /// The peak memory of the largest instance, in bytes.
    pub(crate) memory: usize,
}

impl Profile {
    /// Adds the fields that tie a log line to this plugin.
    pub(super) fn identify(&self, line: &mut Line) {
        line.text(key!("plugin"), &self.name);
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
            script: OnceLock::new(),
            runtime: runtime.clone(),
            memory: Arc::new(MemoryBudget::new(runtime.memory_for_one_plugin())),
            image: Mutex::default(),
            is_warm: AtomicBool::new(false),
            stays_warm: AtomicBool::new(false),
            instances: Arc::default(),
            cpu_taken: AtomicU64::new(0),
            filter_count: AtomicUsize::new(0),
        });
        runtime.watch(&plugin);
        plugin
    }

    /// Asks a component for the JSON Schema of its settings, with nothing granted.
    pub(crate) async fn settings_schema(
        runtime: &Arc<Runtime>,
        code: Arc<Code>,
    ) -> Result<Option<String>, String> {
        let services = Services {
            upstreams: Upstreams::default(),
            issuers: Issuers::default(),
            api_keys: Arc::new(ApiKeys::new(&Durable::Folder(DataDir::new(Default::default())))),
            plans: Arc::default(),
            state: State::new(Memory::new(), None),
            reserved: OnceLock::new(),
        };
        let profile = Profile {
            name: String::new(),
            is_candidate: false,
            is_bundled: false,
            limits: PluginLimits { memory: usize::MAX, ..PluginLimits::default() },
            grants: Grants::default(),
            files: DataFiles::default(),
            services: Arc::new(services),
            metrics: Arc::default(),
            stats: Arc::default(),
            version: Arc::default(),
            captures: false,
            buffering: None,
        };
        let plugin = Self::new(runtime, code, profile);
        let asking = async { Instance::new(&plugin, None).await?.settings_schema(&plugin).await };
        asking.await.map_err(|fault| fault.summary())
    }

    /// For a hook. Its CPU time is added to the plugin's total, to `stats` and to `version`.
    pub(super) fn meter<'a>(
        &'a self,
        stats: Option<&'a FilterStats>,
        version: Option<&'a VersionStats>,
        progress: Option<&'a StreamProgress>,
    ) -> Meter<'a> {
        let PluginLimits { cpu, time, .. } = self.profile.limits;
        let totals = [Some(&*self.profile.stats), stats, version.map(|it| &it.counts)]
            .map(|it| Some(&it?.local().cpu_nanos));
        Meter { budget: Budget { cpu, time }, ticker: &self.runtime.ticker, progress, totals }
    }

    /// For starting an instance, and for `configure`.
    pub(super) fn setup_meter(&self) -> Meter<'_> {
        let budget = Budget {
            cpu: self.profile.limits.cpu.max(LEAST_SETUP_BUDGET.cpu),
            time: self.profile.limits.time.max(LEAST_SETUP_BUDGET.time),
        };
        Meter { budget, ticker: &self.runtime.ticker, progress: None, totals: [None; 3] }
    }

    pub(super) fn configure_meter(&self, settings: &str) -> Meter<'_> {
        let (mut meter, mib) = (self.setup_meter(), settings.len() as f64 / f64::from(1 << 20));
        meter.budget.cpu += SETUP_TIME_PER_MIB.mul_f64(mib);
        meter.budget.time += SETUP_TIME_PER_MIB.mul_f64(3.0 * mib);
        meter
    }

    /// The usage since the last call.
    pub(crate) fn take_usage(&self) -> Usage {
        let cpu = self.profile.stats.cpu_nanos();
        let peaks = self.pools.iter().map(|pool| pool.peak_memory.swap(0, Relaxed));
        Usage {
            cpu: Duration::from_nanos(cpu.saturating_sub(self.cpu_taken.swap(cpu, Relaxed))),
            memory: peaks.max().unwrap_or(0),
        }
    }

    /// Gives each worker an instance that has configured `filters`, unless that was done before.
    pub(crate) async fn warm_up(&self, mut filters: Vec<&PluginEntry>) {
        if filters.is_empty() || self.is_warm.swap(true, Relaxed) {
            return;
        }
        // The longest settings cost most to configure.
        filters.sort_by_key(|filter| Reverse(filter.settings.len()));
        filters.truncate(WARM_FILTERS);
        for pool in self.pools.of_workers() {
            // The first call tries again, and reports the failure.
            let Ok(serving) = self.start_with(&filters).await else { return };
            pool.put_back(serving);
        }
    }

    async fn start_with(&self, filters: &[&PluginEntry]) -> Result<Box<Serving>, Fault> {
        let mut instance = Instance::new(self, None).await?;
        for filter in filters {
            instance.configure_again(filter).await?;
        }
        Serving::start(instance, self.setup_meter()).await
    }

    /// Drops the instances that this thread has left idle.
    pub(crate) fn release_instances(&self) {
        while self.pools.local().idle.pop().is_some() {}
    }
}
