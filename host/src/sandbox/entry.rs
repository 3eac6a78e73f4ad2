//! A plugin with one set of settings, and the calls to its hooks.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::SemaphorePermit;

use super::Plugin;
use super::bindings::hooks::Interest;
use super::fault::Fault;
use super::host::{Phase, shorten};
use super::instance::{Configured, Instance};
use super::pool::ConcurrencyLimit;
use super::recorder::{Recorder, Recording};
use super::serving::Serving;
use crate::chain::{Hook, Placement};
use crate::exchange::{ExchangeCell, Failure, Kind, Reserved, Verdict};
use crate::telemetry::metrics::{Cause, FilterStats};

pub(crate) struct PluginEntry {
    pub(crate) plugin: Arc<Plugin>,
    /// The filter's settings, as JSON.
    pub(crate) settings: Arc<str>,
    pub(super) number: usize,
    interests: Interest,
}

/// Why configuring a plugin failed.
pub(crate) enum Refusal {
    /// The plugin rejected its settings, with this message.
    Settings(String),
    Failed(String),
}

/// What a hook decided.
pub(crate) struct HookResult {
    pub(crate) verdict: Verdict,
    pub(crate) stream_requests: StreamRequests,
}

/// The initial state for `on-body`, indexed by `Side`, if a hook asked to stream that body.
pub(crate) type StreamRequests = Option<Box<[Option<Vec<u8>>; 2]>>;

/// An instance, and a filter that is configured in it.
type Ready = (Box<Serving>, Configured);

impl HookResult {
    pub(super) const PROCEED: Self = Self { verdict: Verdict::Proceed, stream_requests: None };

    fn is_reply(&self) -> bool {
        matches!(self.verdict, Verdict::Reply(_))
    }
}

impl PluginEntry {
    /// Calls the plugin's `configure` with the settings, and adds the headers it reserves to
    /// `reserved`.
    pub(crate) async fn configure(
        plugin: &Arc<Plugin>,
        settings: String,
        reserved: &mut Reserved,
    ) -> Result<Self, Refusal> {
        let mut entry = Self {
            plugin: plugin.clone(),
            number: plugin.filter_count.fetch_add(1, Relaxed),
            settings: settings.into(),
            interests: Interest::empty(),
        };
        let failed = |fault: Fault| Refusal::Failed(fault.summary());
        let mut instance = match plugin.pools.local().idle.pop() {
            Some(serving) => serving.stop(plugin.setup_meter()).await.map_err(failed)?,
            None => Instance::new(plugin).await.map_err(failed)?,
        };
        let configured = instance.configure(&entry, true).await.map_err(failed)?;
        let filter = configured.map_err(|why| Refusal::Settings(shorten(&why).into()))?;
        entry.interests = instance.interests(plugin, filter).await.map_err(failed)?;
        for name in instance.store.data().scope.reserved_headers() {
            reserved.add(name.clone()).map_err(Refusal::Settings)?;
        }
        let serving = Serving::start(instance, plugin.setup_meter()).await.map_err(failed)?;
        plugin.pools.local().put_back(serving);
        Ok(entry)
    }

    pub(super) fn wants(&self, hook: Hook) -> bool {
        self.interests.contains(match hook {
            Hook::Request => Interest::REQUEST,
            Hook::Response => Interest::RESPONSE,
            Hook::Complete => Interest::COMPLETE,
        })
    }

    /// Runs a hook if the plugin has it, and logs and counts its failure.
    pub(crate) fn run<'a>(
        &'a self,
        hook: Hook,
        at: &'a Placement,
        exchange: &'a mut ExchangeCell,
    ) -> impl Future<Output = Result<HookResult, Failure>> + 'a {
        self.call_and_report(hook, at, exchange, None)
    }

    /// Runs `on-request` and records its host calls. The recording is `None` if it grew too large.
    pub(crate) async fn record(
        &self,
        at: &Placement,
        exchange: &mut ExchangeCell,
    ) -> (Result<HookResult, Failure>, Option<Recording>) {
        let mut recorder = Recorder::Recording { recording: Recording::default(), bytes: 0 };
        let result = self.call_and_report(Hook::Request, at, exchange, Some(&mut recorder)).await;
        let Recorder::Recording { recording, .. } = recorder else { return (result, None) };
        (result, Some(recording))
    }

    /// Runs `on-request` against a recording, without side effects. Returns `None` if the hook made
    /// a call that was not recorded.
    pub(crate) async fn replay(
        &self,
        exchange: &mut ExchangeCell,
        recording: Recording,
    ) -> Option<Result<HookResult, Failure>> {
        if !self.wants(Hook::Request) {
            return Some(Ok(HookResult::PROCEED));
        }
        let mut recorder = Recorder::Replaying { recording, missed: false };
        let result = self.call(Hook::Request, None, exchange, Some(&mut recorder)).await;
        let Recorder::Replaying { missed: false, .. } = recorder else { return None };
        // Only a candidate's replay is counted. The current version was counted on the live
        // request.
        let profile = &self.plugin.profile;
        match &result {
            _ if !profile.is_candidate => {}
            Ok(hook_result) => profile.stats.local().refusals.add(hook_result.is_reply().into()),
            Err(fault) => profile.stats.count_failure(fault.cause()),
        }
        Some(result.map_err(|fault| Failure::new(fault.failure().kind, fault.redacted_summary())))
    }

    async fn call_and_report(
        &self,
        hook: Hook,
        at: &Placement,
        exchange: &mut ExchangeCell,
        recorder: Option<&mut Recorder>,
    ) -> Result<HookResult, Failure> {
        if !self.wants(hook) {
            return Ok(HookResult::PROCEED);
        }
        let phase = Phase::Hook(hook);
        let mut span = self.span(phase, at, &mut exchange.facts);
        let called = self.call(hook, Some(&at.stats), exchange, recorder).await;
        let hook_result =
            called.map_err(|fault| self.report((phase, at), &fault, &exchange.facts, &mut span))?;
        if hook_result.is_reply() {
            self.plugin.profile.stats.local().refusals.add(1);
            at.stats.local().refusals.add(1);
            span.iter_mut().for_each(|span| span.set("gatewright.refused", true));
        }
        Ok(hook_result)
    }

    /// Runs a hook in a pooled instance. Its CPU time is added to the plugin's total and to
    /// `stats`.
    async fn call(
        &self,
        hook: Hook,
        stats: Option<&FilterStats>,
        exchange: &mut ExchangeCell,
        recorder: Option<&mut Recorder>,
    ) -> Result<HookResult, Fault> {
        self.plugin.profile.stats.local().calls.add(1);
        let limit = self.plugin.pools.local().limit(hook);
        let (permit, (mut serving, filter)) = match self.ready_instance(limit) {
            Some(ready) => (None, ready),
            None => Box::pin(self.wait_for_instance(limit)).await?,
        };
        let ended = {
            let running = serving.run(hook, filter, exchange, recorder);
            self.plugin.meter(stats, None).run(pin!(limit.hold(permit, running))).await
        };
        let hook_result = ended.map_err(|fault| serving.explain(fault))?;
        self.plugin.pools.local().put_back(serving);
        hook_result
    }

    /// An idle instance that has configured this filter, if the limit has room.
    fn ready_instance(&self, limit: &ConcurrencyLimit) -> Option<Ready> {
        let mut filter = None;
        let instance = self.plugin.pools.local().idle.pop_if(|idle| {
            filter = idle.filters.get(&self.number).copied().filter(|_| limit.has_room());
            filter.is_some()
        });
        instance.zip(filter)
    }

    async fn wait_for_instance<'a>(
        &self,
        limit: &'a ConcurrencyLimit,
    ) -> Result<(Option<SemaphorePermit<'a>>, Ready), Fault> {
        let permit = limit.acquire().await?;
        let idle = self.plugin.pools.local().idle.pop();
        let known = idle.as_ref().and_then(|it| it.filters.get(&self.number).copied());
        let ready = match (idle, known) {
            (Some(serving), Some(filter)) => (serving, filter),
            (idle, _) => {
                let (instance, filter) = self.configured_in(idle).await?;
                (Serving::start(instance, self.plugin.meter(None, None)).await?, filter)
            }
        };
        Ok((Some(permit), ready))
    }

    /// Takes `idle` out of its serving loop, or makes an instance, and configures this filter there
    /// unless that is done.
    pub(super) async fn configured_in(
        &self,
        idle: Option<Box<Serving>>,
    ) -> Result<(Box<Instance>, Configured), Fault> {
        let mut instance = match idle {
            Some(serving) => serving.stop(self.plugin.meter(None, None)).await?,
            None => Instance::new(&self.plugin).await?,
        };
        if let Some(&filter) = instance.filters.get(&self.number) {
            return Ok((instance, filter));
        }
        // The plugin's message is left out, because it may quote a secret from the settings.
        let text = "`configure` refused settings that it took before";
        let refused = |_| Fault::new(Cause::Error, Kind::FilterFailed, text);
        let filter = instance.configure(self, false).await?.map_err(refused)?;
        Ok((instance, filter))
    }
}
