//! One instance of a plugin, and the calls to its exports.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;

use wasmtime::Store;
use wasmtime::component::{Resource, ResourceAny};

use super::bindings::hooks::{self, GuestFilter, Interest, Verdict};
use super::bindings::more_hooks::{self, MoreInterest};
use super::fast_path::BriefedHooks;
use super::fault::Fault;
use super::host::{Host, Phase, Returned, Scope};
use super::memory_account::MemoryAccount;
use super::{Plugin, PluginEntry, meter};
use crate::chain::Hook;
use crate::exchange::{Kind, Reserved};
use crate::runtime::fair_share::Owner;
use crate::telemetry::metrics::{Cause, OpenGuard};

const MAX_HANDLES: usize = 50_000;
/// An instance with more filters is replaced, well before `MAX_HANDLES` would fail a request.
pub(super) const MAX_FILTERS: usize = 20_000;
/// How much one host call may copy out of the guest, in addition to `limits.body`.
const COPY_ALLOWANCE: usize = 4 << 20;

/// An instance's configured filters, keyed by `PluginEntry::number`.
pub(super) type Filters = HashMap<usize, Configured, foldhash::fast::RandomState>;

/// A handle to a filter that an instance has configured.
#[derive(Clone, Copy)]
pub(super) struct Configured {
    pub(super) handle: ResourceAny,
    /// The number that identifies this filter in the `briefing` interface.
    pub(super) number: u32,
}

pub(super) struct Instance {
    pub(super) store: Store<Host>,
    pub(super) filters: Filters,
    pub(super) memory: Arc<MemoryAccount>,
    hooks: hooks::Guest,
    pub(super) more_hooks: Option<more_hooks::Guest>,
    briefed: Option<BriefedHooks>,
    _counted: OpenGuard,
}

impl Instance {
    /// `owner` is that of the call that needs the instance, if any does.
    pub(super) async fn new(plugin: &Plugin, owner: Option<Owner>) -> Result<Box<Self>, Fault> {
        let memory = MemoryAccount::open(plugin).map_err(|it| Fault::of(Cause::Memory, it))?;
        if let Some(owner) = owner {
            memory.charge_to(owner);
        }
        let mut store = Store::new(&plugin.runtime.engine, Host::new(plugin, memory.clone()));
        store.limiter(|host| &mut host.memory);
        store.set_epoch_deadline(1);
        store.epoch_deadline_callback(|store| Ok(meter::on_tick(store)));
        store.set_hostcall_fuel(plugin.profile.limits.body.saturating_add(COPY_ALLOWANCE));
        store.set_max_component_handles(MAX_HANDLES);
        let instantiate = async {
            let instance = plugin.code.linked.instantiate_async(&mut store).await?;
            let hooks = plugin.code.hooks.load(&mut store, &instance)?;
            let more_hooks =
                plugin.code.more_hooks.as_ref().map(|it| it.load(&mut store, &instance));
            let more_hooks = more_hooks.transpose()?;
            Ok((hooks, more_hooks, BriefedHooks::find(&instance, &mut store)?))
        };
        let instantiated = plugin.setup_meter().run(pin!(memory.watch(instantiate))).await;
        let (hooks, more_hooks, briefed) =
            instantiated.map_err(|fault| store.data().explain(fault))?;
        store.data_mut().memory.note_initial_size();
        let (filters, _counted) = (Filters::default(), plugin.instances.join());
        Ok(Box::new(Self { store, filters, memory, hooks, more_hooks, briefed, _counted }))
    }

    /// The functions of the WIT's `filter` resource, and the store to call them with.
    pub(super) fn hooks(&mut self) -> (GuestFilter<'_>, &mut Store<Host>) {
        (self.hooks.filter(), &mut self.store)
    }

    /// The inner error is the plugin's refusal of the settings.
    pub(super) async fn configure(
        &mut self,
        entry: &PluginEntry,
        is_first: bool,
    ) -> Result<Result<Configured, String>, Fault> {
        let (hooks, store) = (self.hooks.filter(), &mut self.store);
        store.data_mut().begin(Scope::Configure {
            is_first,
            reserved: Reserved::default(),
            timer: None,
        });
        let configure = async {
            let handle = match hooks.call_configure(&mut *store, &entry.settings).await? {
                Ok(handle) => handle,
                Err(refusal) => return Ok(Err(refusal)),
            };
            let (number,) = match &self.briefed {
                Some(briefed) => briefed.filter_number.call_async(&mut *store, (handle,)).await?,
                None => (0,),
            };
            Ok(Ok(Configured { handle, number }))
        };
        let meter = entry.plugin.configure_meter(&entry.settings);
        let configured = meter.run(pin!(self.memory.watch(configure))).await;
        let configured = configured.map_err(|fault| store.data().explain(fault))?;
        store.data_mut().log_output();
        Ok(configured.inspect(|&filter| _ = self.filters.insert(entry.number, filter)))
    }

    /// Configures settings that the plugin has accepted in another instance, unless that is done.
    pub(super) async fn configure_again(
        &mut self,
        entry: &PluginEntry,
    ) -> Result<Configured, Fault> {
        if let Some(&filter) = self.filters.get(&entry.number) {
            return Ok(filter);
        }
        // The plugin's message is left out, because it may quote a secret from the settings.
        let text = "`configure` refused settings that it took before";
        let refused = |_| Fault::new(Cause::Error, Kind::FilterFailed, text);
        self.configure(entry, false).await?.map_err(refused)
    }

    pub(super) async fn interests(
        &mut self,
        plugin: &Plugin,
        filter: Configured,
    ) -> Result<(Interest, MoreInterest), Fault> {
        let Self { store, hooks, more_hooks, memory, .. } = self;
        let ask = async {
            let more = match more_hooks {
                Some(more_hooks) => {
                    more_hooks.call_more_interests(&mut *store, filter.handle).await?
                }
                None => MoreInterest::empty(),
            };
            Ok((hooks.filter().call_interests(&mut *store, filter.handle).await?, more))
        };
        let interests = plugin.setup_meter().run(pin!(memory.watch(ask))).await;
        interests.map_err(|fault| store.data().explain(fault))
    }

    pub(super) async fn settings_schema(
        &mut self,
        plugin: &Plugin,
    ) -> Result<Option<String>, Fault> {
        let Self { store, more_hooks: Some(more_hooks), memory, .. } = self else {
            return Ok(None);
        };
        let schema = plugin
            .setup_meter()
            .run(pin!(memory.watch(more_hooks.call_settings_schema(&mut *store))))
            .await;
        schema.map_err(|fault| store.data().explain(fault))
    }

    /// The serving loop. A briefed plugin runs it inside the guest, and calls `next_hook` from there.
    /// It leaves that loop for a hook that has no briefing, and ends the hook when it enters again.
    pub(super) async fn serve(&mut self) -> wasmtime::Result<()> {
        self.store.data_mut().begin(Scope::Idle);
        self.store.data_mut().is_serving = true;
        while let Some(briefed) = &self.briefed {
            briefed.serve.call_async(&mut self.store, ()).await?;
            let Some((phase, filter)) = self.store.data_mut().briefing.unbriefed.take() else {
                return Ok(());
            };
            let returned = self.call(phase, filter).await?;
            self.store.data_mut().briefing.stop(returned);
            self.store.data_mut().is_serving = true;
        }
        let mut returned = Ok(Verdict::Proceed);
        while let Some((phase, filter)) = self.store.data_mut().next_hook(returned).await {
            returned = self.call(phase, filter).await?;
        }
        Ok(())
    }

    async fn call(
        &mut self,
        phase: Phase,
        Configured { handle, .. }: Configured,
    ) -> wasmtime::Result<Returned> {
        let ((hooks, store), exchange) = (self.hooks(), Resource::new_borrow(0));
        match phase {
            Phase::Hook(Hook::Request) => hooks.call_on_request(store, handle, exchange).await,
            Phase::Hook(Hook::Response) => hooks.call_on_response(store, handle, exchange).await,
            Phase::Hook(Hook::Complete) => {
                hooks.call_on_complete(store, handle, exchange).await.map(|()| Ok(Verdict::Proceed))
            }
            Phase::Hook(Hook::Attempt | Hook::Message)
            | Phase::Timer
            | Phase::Shutdown
            | Phase::Body => Ok(self.call_more(phase, handle).await?.map(|()| Verdict::Proceed)),
        }
    }
}
