//! A plugin with one set of settings, and the calls to its hooks.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use super::bindings::hooks::Interest;
use super::bindings::more_hooks::MoreInterest;
use super::fault::{Busy, Fault};
use super::host::{Phase, shorten};
use super::instance::{Configured, Instance};
use super::places::Ticket;
use super::pool::{Available, Ready};
use super::recorder::{Recorder, Recording};
use super::serving::{RunningHook, Serving};
use super::standing::Standing;
use super::stream::StreamRequests;
use super::timers::Schedule;
use super::{Plugin, buffering, meter};
use crate::chain::{Hook, Placement};
use crate::exchange::{ExchangeCell, Failure, Kind, Reserved, Verdict};
use crate::runtime::fair_share::{ClientId, Owner};
use crate::runtime::per_worker::thread_cpu_time;
use crate::telemetry::metrics::FilterStats;

/// A filter that is past both has a document to parse, which requests should not wait for.
const SLOW_TO_CONFIGURE: Duration = Duration::from_millis(2);
const LONG_SETTINGS_BYTES: usize = 4 << 10;
/// So has one that computes this long, whatever its settings: the document is built in.
const VERY_SLOW_TO_CONFIGURE: Duration = Duration::from_millis(200);

pub(crate) struct PluginEntry {
    pub(crate) plugin: Arc<Plugin>,
    /// The filter's settings, as JSON.
    pub(crate) settings: Arc<str>,
    pub(super) number: usize,
    /// How long a call waits for a busy instance before it configures another. Waiting costs at most
    /// twice what configuring would, and nearly always far less.
    pub(super) patience: Duration,
    interests: Interest,
    more_interests: MoreInterest,
    pub(super) schedule: Option<Schedule>,
    /// Set until its required timer has succeeded.
    pub(super) awaits_timer: AtomicBool,
    /// Whether each hook has ever begun and then found no place. One that has not never queues.
    has_queued: [AtomicBool; Phase::COUNT],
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
    pub(crate) stream_requests: Option<Box<StreamRequests>>,
}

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
            patience: Duration::ZERO,
            interests: Interest::empty(),
            more_interests: MoreInterest::empty(),
            schedule: None,
            awaits_timer: AtomicBool::new(false),
            has_queued: Default::default(),
        };
        let failed = |fault: Fault| Refusal::Failed(fault.summary());
        let mut instance = match plugin.pools.local().idle.pop() {
            Some(serving) => serving.stop(plugin.setup_meter()).await.map_err(failed)?,
            None => Instance::new(plugin, None).await.map_err(failed)?,
        };
        let (started, cpu_before) = (Instant::now(), thread_cpu_time());
        let configured = instance.configure(&entry, true).await.map_err(failed)?;
        let has_long_settings = entry.settings.len() > LONG_SETTINGS_BYTES;
        if (started.elapsed() > SLOW_TO_CONFIGURE && has_long_settings)
            || thread_cpu_time().saturating_sub(cpu_before) > VERY_SLOW_TO_CONFIGURE
        {
            entry.patience = 2 * started.elapsed();
            plugin.stays_warm.store(true, Relaxed);
        }
        let filter = configured.map_err(|why| Refusal::Settings(shorten(&why).into()))?;
        (entry.interests, entry.more_interests) =
            instance.interests(plugin, filter).await.map_err(failed)?;
        entry.schedule = instance.store.data().scope.schedule();
        entry.awaits_timer = entry.schedule.is_some_and(|it| it.is_required).into();
        if entry.schedule.is_some() != entry.wants(Phase::Timer) {
            let cause =
                "a filter with `on-timer` must start a timer in `configure`, and no other may";
            return Err(Refusal::Failed(cause.into()));
        }
        for name in instance.store.data().scope.reserved_headers() {
            reserved.add(name.clone()).map_err(Refusal::Settings)?;
        }
        let serving = Serving::start(instance, plugin.setup_meter()).await.map_err(failed)?;
        plugin.pools.local().put_back(serving);
        Ok(entry)
    }

    pub(super) fn wants(&self, phase: Phase) -> bool {
        match phase {
            Phase::Hook(Hook::Request) => self.interests.contains(Interest::REQUEST),
            Phase::Hook(Hook::Response) => self.interests.contains(Interest::RESPONSE),
            Phase::Hook(Hook::Complete) => self.interests.contains(Interest::COMPLETE),
            Phase::Hook(Hook::Attempt) => self.more_interests.contains(MoreInterest::ATTEMPT),
            Phase::Hook(Hook::Message) => self.more_interests.contains(MoreInterest::MESSAGE),
            Phase::Timer => self.more_interests.contains(MoreInterest::TIMER),
            Phase::Shutdown => self.more_interests.contains(MoreInterest::SHUTDOWN),
            Phase::Body => true,
        }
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
        if !self.wants(Phase::Hook(Hook::Request)) {
            return Some(Ok(HookResult::PROCEED));
        }
        let mut recorder = Recorder::Replaying { recording, missed: false };
        let result =
            self.call(Phase::Hook(Hook::Request), None, exchange, Some(&mut recorder)).await;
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
        if hook == Hook::Request {
            self.plugin.profile.version.counts.local().calls.add(1);
        }
        if self.awaits_timer.load(Relaxed) && hook == Hook::Request {
            let name = &self.plugin.profile.name;
            let cause = format!("plugin `{name}` serves only once its timer has succeeded");
            return Err(Failure::new(Kind::Unavailable, cause));
        }
        if let Some(which) = self.plugin.profile.buffering.filter(|_| hook == Hook::Request) {
            Box::pin(buffering::buffer(exchange, which, self.plugin.profile.limits.body)).await;
        }
        let mut observer = self.is_observed().then(|| Box::new(self.observe(hook, exchange)));
        let recorder = recorder.or(observer.as_deref_mut());
        let phase = Phase::Hook(hook);
        if !self.wants(phase) {
            return Ok(HookResult::PROCEED);
        }
        let mut span = self.span(phase, at, &mut exchange.facts);
        let called = self.call(phase, Some(&at.stats), exchange, recorder).await;
        let hook_result =
            called.map_err(|fault| self.report((phase, at), &fault, &exchange.facts, &mut span))?;
        if hook_result.is_reply() {
            self.plugin.profile.stats.local().refusals.add(1);
            at.stats.local().refusals.add(1);
            self.plugin.profile.version.counts.local().refusals.add(1);
            span.iter_mut().for_each(|span| span.set("gatewright.refused", true));
        }
        Ok(hook_result)
    }

    /// Runs a hook in a pooled instance. Its CPU time is added to the plugin's total and to
    /// `stats`.
    pub(super) async fn call(
        &self,
        phase: Phase,
        stats: Option<&FilterStats>,
        exchange: &mut ExchangeCell,
        recorder: Option<&mut Recorder>,
    ) -> Result<HookResult, Fault> {
        let profile = &self.plugin.profile;
        profile.stats.local().calls.add(1);
        // A replay is no part of what a version has done to requests.
        let version = Some(&*profile.version)
            .filter(|_| !recorder.as_ref().is_some_and(|it| it.is_replaying()));
        version.inspect(|it| it.hook_calls.local().add(1));
        let pool = self.plugin.pools.local();
        let ready = pool.places(phase).are_unused().then(|| pool.take(self.number)).flatten();
        let (mut ticket, (mut serving, filter)) = match ready {
            Some(ready) => (None, ready),
            None => Box::pin(self.admit(phase, exchange.owner())).await?,
        };
        let ended = {
            let address = exchange.facts.client_ip;
            let mut running = serving.run(phase, filter, exchange, recorder);
            let holding = poll_fn(|cx| {
                let mut poll = || Pin::new(&mut running).poll(cx);
                let polled = match &ticket {
                    Some(ticket) if ticket.has_place() => Standing::Placed.during(poll),
                    _ => poll(),
                };
                if polled.is_ready() {
                    return polled;
                }
                // The exchange is in the instance by now. So the first call that waits is charged
                // to its address, which spares all those that never wait from finding their owner.
                let by_address = || Owner::new("", ClientId::of_address(address));
                let ticket = ticket.get_or_insert_with(|| pool.places(phase).ticket(by_address()));
                self.hold_place(phase, ticket, &mut running, cx).map(|it| it.map(Err))
            });
            self.plugin.meter(stats, version, None).run(pin!(holding)).await
        };
        let hook_result = ended.map_err(|fault| serving.explain(fault))?;
        pool.put_back(serving);
        hook_result
    }

    /// Gets the call an instance, after a place if it has to queue for one.
    async fn admit(
        &self,
        phase: Phase,
        owner: Owner,
    ) -> Result<(Option<Box<Ticket<'_>>>, Ready), Fault> {
        let pool = self.plugin.pools.local();
        let mut ticket = pool.places(phase).ticket(owner);
        let has_queued = || self.has_queued[phase.index()].load(Relaxed);
        loop {
            if ticket.must_queue(has_queued()) {
                ticket.queue().await;
            }
            let available = pool.take_or_wait(self.number, owner, self.patience).await?;
            // The places may have filled while it waited for an instance.
            let ready = match (available, ticket.must_queue(has_queued())) {
                (Available::Idle((serving, _)), true) => {
                    pool.put_back(serving);
                    continue;
                }
                (Available::Turn(_), true) => continue,
                (Available::Idle(ready), false) => ready,
                (turn, false) => {
                    // Otherwise a client could escape its charges by using up the memory.
                    let payer = phase.has_waiting_client().then_some(owner);
                    Box::pin(self.start_serving(turn, payer)).await?
                }
            };
            return Ok((Some(ticket), ready));
        }
    }

    /// Called whenever a hook is pending. It is ready if the hook is refused, with an error if the
    /// instance cannot serve on.
    #[cold]
    fn hold_place(
        &self,
        phase: Phase,
        ticket: &mut Ticket<'_>,
        running: &mut RunningHook<'_>,
        cx: &mut Context<'_>,
    ) -> Poll<wasmtime::Result<Fault>> {
        running.memory().charge_to(ticket.owner);
        let was_queueing = ticket.is_queueing();
        if ticket.poll_refused(meter::is_computing(), cx).is_ready() {
            meter::extend_slice();
            return Poll::Ready(match Standing::Refused.during(|| Pin::new(running).poll(cx)) {
                Poll::Ready(Ok(_)) => Ok(Busy::Instances.into()),
                Poll::Ready(Err(_)) | Poll::Pending => Err(Busy::Instances.into()),
            });
        }
        if ticket.is_queueing() {
            self.has_queued[phase.index()].store(true, Relaxed);
        } else if was_queueing {
            // The hook may be in `wait_for_place`.
            cx.waker().wake_by_ref();
        }
        Poll::Pending
    }

    async fn start_serving(
        &self,
        available: Available,
        payer: Option<Owner>,
    ) -> Result<Ready, Fault> {
        let (instance, filter) = self.configured_in(available, payer).await?;
        Ok((Serving::start(instance, self.plugin.meter(None, None, None)).await?, filter))
    }

    /// An instance that has configured this filter, and is not in its serving loop. Memory that it
    /// needs for that counts against `payer`.
    pub(super) async fn configured_in(
        &self,
        available: Available,
        payer: Option<Owner>,
    ) -> Result<(Box<Instance>, Configured), Fault> {
        let (idle, _turn) = match available {
            Available::Idle((serving, _)) => (Some(serving), None),
            Available::Turn(turn) => (self.plugin.pools.local().idle.pop(), Some(turn)),
        };
        let mut instance = match idle {
            Some(serving) => {
                payer.into_iter().for_each(|payer| serving.memory.charge_to(payer));
                serving.stop(self.plugin.meter(None, None, None)).await?
            }
            None => Instance::new(&self.plugin, payer).await?,
        };
        let filter = instance.configure_again(self).await?;
        Ok((instance, filter))
    }
}
