//! The serving loop, in which an idle instance waits for its next hook.
//!
//! Resuming a guest costs much less than calling into one. So an instance runs one long-lived
//! future, `Instance::serve`, which owns its store and loops over hooks. `Serving::run` moves the
//! request's exchange into that loop, which runs the hook, hands the exchange back with the result,
//! and is pending until the next one. If the hook traps or is cancelled, the loop is dropped, the
//! exchange is recovered from the store, and the instance is discarded.

use std::future::{pending, poll_fn};
use std::mem::take;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;

use super::HookResult;
use super::fault::Fault;
use super::handoff::{self, Command, Finished};
use super::host::{HookCall, Phase};
use super::instance::{Configured, Filters, Instance};
use super::memory::Footprint;
use super::memory_account::MemoryAccount;
use super::meter::Meter;
use super::recorder::Recorder;
use crate::exchange::ExchangeCell;
use crate::runtime::slot::Slot;

/// An instance in its serving loop.
pub(super) struct Serving {
    pub(super) filters: Filters,
    /// As of the last hook's end.
    pub(super) footprint: Footprint,
    pub(super) memory: Arc<MemoryAccount>,
    /// Counts it among its pool's instances.
    pub(super) membership: Option<Arc<()>>,
    serve: BoxFuture<'static, wasmtime::Result<()>>,
    /// Receives the instance when `serve` ends or is dropped.
    stopped: Arc<Slot<Box<Instance>>>,
}

/// One run of a hook. It gives the exchange back however the hook ends.
pub(super) struct RunningHook<'a> {
    serving: &'a mut Serving,
    command: Option<Command>,
    exchange: &'a mut ExchangeCell,
    recorder: Option<&'a mut Recorder>,
}

impl Serving {
    /// Call this only if the instance's last call returned. A trap or a cancellation can leave the
    /// guest's heap half changed, so such an instance must never see another request.
    pub(super) async fn start(
        mut instance: Box<Instance>,
        meter: Meter<'_>,
    ) -> Result<Box<Self>, Fault> {
        let (filters, stopped) = (take(&mut instance.filters), Arc::new(Slot::default()));
        let (slot, memory) = (stopped.clone(), instance.memory.clone());
        let mut instance = scopeguard::guard(instance, move |instance| slot.put(instance));
        let serve = Box::pin(async move { instance.serve().await });
        let footprint = Footprint::default();
        let mut this = Box::new(Self {
            filters,
            footprint,
            memory: memory.clone(),
            membership: None,
            serve,
            stopped,
        });
        let starting = poll_fn(|cx| this.poll_finished(&mut None, cx));
        let started = meter.run(pin!(memory.watch(starting))).await;
        this.footprint = started.map_err(|fault| this.explain(fault))?.footprint;
        Ok(this)
    }

    /// Ends the loop, for `configure` and `on-body`, which need the instance's store.
    pub(super) async fn stop(
        mut self: Box<Self>,
        meter: Meter<'_>,
    ) -> Result<Box<Instance>, Fault> {
        let (mut command, memory) = (Some(Command::Stop), self.memory.clone());
        let ending = poll_fn(|cx| handoff::offer(&mut command, || self.serve.as_mut().poll(cx)).0);
        let ended = meter.run(pin!(memory.watch(ending))).await;
        ended.map_err(|fault| self.explain(fault))?;
        let mut instance = self.drop_loop().ok_or_else(|| Fault::from_trap(returned_early()))?;
        instance.filters = self.filters;
        Ok(instance)
    }

    pub(super) fn run<'a>(
        &'a mut self,
        phase: Phase,
        filter: Configured,
        exchange: &'a mut ExchangeCell,
        mut recorder: Option<&'a mut Recorder>,
    ) -> RunningHook<'a> {
        let call = HookCall {
            phase,
            exchange: exchange.lend(),
            recorder: recorder.as_deref_mut().map(take).unwrap_or_default(),
        };
        let command = Some(Command::Run(filter, call));
        RunningHook { serving: self, command, exchange, recorder }
    }

    /// Adds what the guest printed to a fault. This ends the serving loop for good.
    pub(super) fn explain(&mut self, fault: Fault) -> Fault {
        match self.drop_loop() {
            Some(instance) => instance.store.data().explain(fault),
            None => fault,
        }
    }

    fn drop_loop(&mut self) -> Option<Box<Instance>> {
        self.serve = Box::pin(pending());
        self.stopped.take()
    }

    /// Recovers the call of a hook that has not returned. The instance stays, for `explain`.
    fn abort(&mut self) -> Option<HookCall> {
        let mut instance = self.drop_loop()?;
        let call = instance.store.data_mut().abort();
        self.stopped.put(instance);
        call
    }

    fn poll_finished(
        &mut self,
        command: &mut Option<Command>,
        cx: &mut Context<'_>,
    ) -> Poll<wasmtime::Result<Finished>> {
        match handoff::offer(command, || self.serve.as_mut().poll(cx)) {
            (_, Some(finished)) => Poll::Ready(Ok(finished)),
            (polled, None) => polled.map(|ended| ended.and(Err(returned_early()))),
        }
    }
}

fn returned_early() -> wasmtime::Error {
    wasmtime::format_err!("its `serve` returned before `next-turn` gave none")
}

impl RunningHook<'_> {
    pub(super) fn memory(&self) -> &MemoryAccount {
        &self.serving.memory
    }

    fn give_back(&mut self, call: Option<HookCall>) {
        let Some(HookCall { exchange, recorder, phase: _ }) = call else { return };
        self.exchange.give_back(exchange);
        if let Some(own) = &mut self.recorder {
            **own = recorder;
        }
    }
}

impl Future for RunningHook<'_> {
    /// The outer error is a trap. After the inner one, the instance can serve on.
    type Output = wasmtime::Result<Result<HookResult, Fault>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let start = this.memory().begin_slice();
        let polled = this.serving.poll_finished(&mut this.command, cx).map_ok(|finished| {
            this.serving.footprint = finished.footprint;
            this.give_back(finished.call);
            finished.result
        });
        this.memory().end_slice(start, polled.is_pending(), cx)?;
        polled
    }
}

impl Drop for RunningHook<'_> {
    fn drop(&mut self) {
        if self.exchange.is_lent() {
            let call = match self.command.take() {
                Some(Command::Run(.., call)) => Some(call),
                Some(Command::Stop) | None => self.serving.abort(),
            };
            self.give_back(call);
        }
    }
}
