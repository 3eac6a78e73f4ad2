//! The server that all cases share, and the steps that every case takes on it.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use gatewright_rules::limits::DURABLE_STORE;

use super::client::{self, Request};
use super::outcome::Run;
use super::suite::{Case, Later};
use crate::acme::Acme;
use crate::config::{Config, ConfigError, RedirectToHttps};
use crate::gateway::trails::{Selection, tails};
use crate::gateway::{Generation, Pretence, ProcessState};
use crate::sandbox::Usage;
use crate::server::{Binder, Inherited, ListenerSettings, Server};
use crate::state::{State, StoreId};
use crate::telemetry::{self, Level, sink};

/// The plugin's name in the gateway that `plugin test` makes.
pub(super) const PLUGIN: &str = "under-test";
/// It guards nothing: only this process takes the tokens.
pub(super) const ISSUER_SECRET: &str = "the secret of the issuers of plugin test";

pub(super) struct Stage(Option<Server>);

impl Stage {
    pub(super) fn new() -> Self {
        telemetry::set_readable(false);
        telemetry::set_level(Level::Debug);
        sink::capture();
        Self(None)
    }

    /// `forget` is called after the earlier requests. What the stubs and the neighbours have seen is
    /// left for the caller to fill in.
    pub(super) async fn play(
        &mut self,
        case: &Case,
        (config, generation, process_state): (&Config, Generation, &ProcessState),
        forget: impl FnOnce(),
    ) -> anyhow::Result<Run> {
        let generation = Arc::new(generation);
        generation.activate(process_state);
        let state = State::new(process_state.memory.clone(), None);
        fill_stores(&state, case).await?;
        // A hook that fails has logged that, and the case judges what comes of it.
        let (timers, entries) = (&process_state.timers, generation.plugin_entries());
        let _ = timers.run_once(&entries).await;

        let server = self.serve(generation.clone(), config, &process_state.acme)?;
        let send = async |request: &Request| {
            let index = listener_of(request, config)?;
            let (address, tls) = (server.addresses()[index], config.listeners[index].had_tls);
            *generation.pretence.lock() = Pretence { peer: request.client_ip, tls };
            let message = request.to_http(config, case.has_response_trailers())?;
            let response = client::send(address, message, request).await;
            // `on-complete` runs after the client has its answer.
            server.idle().await;
            anyhow::Ok(response)
        };
        for request in &case.earlier_requests {
            let _unchecked = send(request).await?;
        }
        forget();
        sink::take_captured();
        let earlier_usage = take_usage(&generation);

        let tail =
            tails::open(Selection::default(), Vec::new(), None).context("no tail is free")?;
        let response = send(&case.request).await;
        let ended = tails::read(&tail).and_then(|mut unread| unread.requests.pop());
        tails::close(&tail);
        for hook in &case.then {
            let _ = match hook {
                Later::Timer => timers.run_once(&entries).await,
                Later::Shutdown => timers.run_shutdown_hooks(&entries).await,
            };
        }
        let (usage, log) = (take_usage(&generation), sink::take_captured());
        Ok(Run {
            response: response?,
            trail: ended.map(|(record, _)| record.view(&config.location)),
            forwarded: None,
            calls: Vec::new(),
            fell_short_of: None,
            attributes: Default::default(),
            stored: read_stores(&state, case).await?,
            log: serde_json::Deserializer::from_slice(&log).into_iter().flatten().collect(),
            metrics: generation
                .plugins
                .current()
                .flat_map(|it| it.profile.metrics.snapshot())
                .collect(),
            usage: Usage { memory: usage.memory.max(earlier_usage.memory), ..usage },
        })
    }

    fn serve(
        &mut self,
        generation: Arc<Generation>,
        config: &Config,
        acme: &Acme,
    ) -> anyhow::Result<&Server> {
        let listeners = config.listeners.iter().map(|it| ListenerSettings::load(it, config, acme));
        let server = match self.0.take() {
            Some(server) => server,
            None => Server::start(1, generation.clone()).context("cannot start a worker")?,
        };
        let server = self.0.insert(server);
        let binder = Binder { closing: Vec::new(), inherited: &Inherited::default() };
        server.apply(generation, listeners.collect::<Result<_, _>>()?, &binder)?;
        Ok(server)
    }
}

/// The index of the listener that the request names, or else of the first that serves routes.
fn listener_of(request: &Request, config: &Config) -> Result<usize, ConfigError> {
    let mut listeners = config.listeners.iter();
    let Some(name) = &request.listener else {
        return Ok(listeners
            .position(|it| it.redirect_to_https == RedirectToHttps::No)
            .unwrap_or(0));
    };
    listeners.position(|it| it.name.as_ref() == Some(name)).ok_or_else(|| {
        name.location.error("no listener has this name").with_fix("see `name` in [[listeners]]")
    })
}

fn take_usage(generation: &Generation) -> Usage {
    let add =
        |sum: Usage, it: Usage| Usage { cpu: sum.cpu + it.cpu, memory: sum.memory.max(it.memory) };
    generation.plugins.current().map(|plugin| plugin.take_usage()).fold(Usage::default(), add)
}

fn store_id(name: &str) -> StoreId<'_> {
    match name {
        "own" => StoreId::Private(PLUGIN),
        DURABLE_STORE => StoreId::Durable(PLUGIN),
        name => StoreId::Shared(name),
    }
}

async fn fill_stores(state: &State, case: &Case) -> Result<(), ConfigError> {
    for (store, entries) in &case.setup.stores {
        for (key, value) in entries {
            let stored = state.set(store_id(store), key, value.as_bytes(), None, u64::MAX).await;
            stored.map_err(|cause| value.location.error(cause))?;
        }
    }
    Ok(())
}

async fn read_stores(
    state: &State,
    case: &Case,
) -> anyhow::Result<BTreeMap<(String, String), Vec<u8>>> {
    let mut stored = BTreeMap::new();
    for (store, entries) in &case.expect.stores {
        for key in entries.keys() {
            let value = state.get(store_id(store), key).await;
            let value = value.with_context(|| format!("cannot look into the store `{store}`"))?;
            stored.extend(value.map(|value| ((store.clone(), key.clone()), value)));
        }
    }
    Ok(stored)
}
