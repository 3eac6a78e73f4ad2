//! Calls the hooks that see the exchange, with a briefing if the plugin takes one.

use wasmtime::Store;
use wasmtime::component::{self, Resource, ResourceAny, TypedFunc};

use super::bindings::hooks::{Error, Verdict};
use super::bindings::{self, PluginPre};
use super::code::BRIEFED_EXPORT;
use super::host::{Habits, Host, Phase, Stopped};

type Arguments<'a> = (u32, Option<&'a str>);

pub(super) struct Hooks {
    pub(super) exports: bindings::Plugin,
    briefed: Option<Briefed>,
}

/// A filter in the instance that has configured it.
#[derive(Clone, Copy)]
pub(super) struct Configured {
    pub(super) handle: ResourceAny,
    /// What the briefed hooks call it.
    number: u32,
}

struct Briefed {
    number: TypedFunc<(ResourceAny,), (u32,)>,
    on_request: TypedFunc<Arguments<'static>, (bool,)>,
    on_response: TypedFunc<Arguments<'static>, (bool,)>,
    on_complete: TypedFunc<Arguments<'static>, ()>,
    briefing: String,
}

impl Hooks {
    pub(super) async fn instantiate(
        linked: &PluginPre<Host>,
        store: &mut Store<Host>,
    ) -> wasmtime::Result<Self> {
        let instance = linked.instance_pre().instantiate_async(&mut *store).await?;
        let exports = bindings::Plugin::new(&mut *store, &instance)?;
        Ok(Self { exports, briefed: Briefed::find(&instance, store)? })
    }

    /// The inner error is the plugin's refusal of the settings.
    pub(super) async fn configure(
        &self,
        store: &mut Store<Host>,
        settings: &str,
    ) -> wasmtime::Result<Result<Configured, String>> {
        let hooks = self.exports.gatewright_filter_hooks().filter();
        let handle = match hooks.call_configure(&mut *store, settings).await? {
            Ok(handle) => handle,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let (number,) = match &self.briefed {
            Some(briefed) => briefed.number.call_async(store, (handle,)).await?,
            None => (0,),
        };
        Ok(Ok(Configured { handle, number }))
    }

    pub(super) async fn call(
        &mut self,
        store: &mut Store<Host>,
        phase: Phase,
        filter: Configured,
    ) -> wasmtime::Result<Stopped> {
        let Some(Briefed { on_request, on_response, on_complete, briefing, .. }) =
            &mut self.briefed
        else {
            return Box::pin(self.call_unbriefed(store, phase, filter.handle)).await;
        };
        store.data_mut().brief(briefing);
        // Even an empty text would take a call of the guest's allocator.
        let arguments = (filter.number, Some(briefing.as_str()).filter(|it| !it.is_empty()));
        let hook: TypedFunc<Arguments, (bool,)> = match phase {
            Phase::Request => *on_request,
            Phase::Response => *on_response,
            _ => {
                let hook: TypedFunc<Arguments, ()> = *on_complete;
                return hook.call_async(store, arguments).await.map(|()| None);
            }
        };
        let (proceeds,) = hook.call_async(&mut *store, arguments).await?;
        let unexplained = || Error::Other("it returned false without calling `stop`".into());
        Ok(store.data_mut().take_stop().or_else(|| (!proceeds).then(|| Err(unexplained()).into())))
    }

    async fn call_unbriefed(
        &self,
        store: &mut Store<Host>,
        phase: Phase,
        filter: ResourceAny,
    ) -> wasmtime::Result<Stopped> {
        let (hooks, exchange) =
            (self.exports.gatewright_filter_hooks().filter(), Resource::new_borrow(0));
        let decided = match phase {
            Phase::Request => hooks.call_on_request(&mut *store, filter, exchange).await?,
            Phase::Response => hooks.call_on_response(&mut *store, filter, exchange).await?,
            _ => {
                return hooks.call_on_complete(store, filter, exchange).await.map(|()| None);
            }
        };
        Ok(store.data_mut().take_stop().or_else(|| match decided {
            Ok(Verdict::Proceed) => None,
            Ok(Verdict::Reply(reply)) => Some(Ok(reply).into()),
            Err(error) => Some(Err(error).into()),
        }))
    }
}

impl Briefed {
    fn find(
        instance: &component::Instance,
        store: &mut Store<Host>,
    ) -> wasmtime::Result<Option<Self>> {
        let Some(interface) = instance.get_export_index(&mut *store, None, BRIEFED_EXPORT) else {
            return Ok(None);
        };
        let mut index = |name: &str| {
            let found = instance.get_export_index(&mut *store, Some(&interface), name);
            found.ok_or_else(|| wasmtime::format_err!("{BRIEFED_EXPORT} lacks `{name}`"))
        };
        let [number, on_request, on_response, on_complete] =
            ["number", "on-request", "on-response", "on-complete"].map(&mut index);
        store.data_mut().habits = Habits::learning();
        Ok(Some(Self {
            number: instance.get_typed_func(&mut *store, number?)?,
            on_request: instance.get_typed_func(&mut *store, on_request?)?,
            on_response: instance.get_typed_func(&mut *store, on_response?)?,
            on_complete: instance.get_typed_func(&mut *store, on_complete?)?,
            briefing: String::new(),
        }))
    }
}
