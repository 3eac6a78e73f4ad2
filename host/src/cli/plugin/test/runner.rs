//! Runs a case: a new generation with empty state, on a server that all cases share.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::Context;
use gatewright_rules::limits::DURABLE_STORE;
use serde_json::{Map, Value, json};

use super::cases::{Case, Later, Suite};
use super::client;
use super::content::Content;
use super::neighbours::{After, Before};
use super::stubs::{BACKEND, Received, Stubs};
use crate::cli::plugin::{read_component, will_not_load};
use crate::config::{Config, ConfigError, Settings};
use crate::exchange::Attributes;
use crate::gateway::{Generation, ProcessState};
use crate::sandbox::{Code, Runtime, Usage};
use crate::server::{ListenerSettings, Server};
use crate::state::{DataDir, State, StoreId};
use crate::telemetry::metrics::{Series, Totals};
use crate::telemetry::{self, Level, sink};

/// The plugin's name in the gateway that a case runs on.
const PLUGIN: &str = "under-test";
/// It guards nothing: only this process takes the tokens.
const ISSUER_SECRET: &str = "the secret of the issuers of plugin test";

pub(super) struct Runner<'a> {
    suite: &'a Suite,
    runtime: Arc<Runtime>,
    /// While it is held, no case compiles it again.
    _code: Arc<Code>,
    server: Option<Server>,
}

pub(super) enum Outcome {
    /// The filter did not take its settings.
    Refused(ConfigError),
    Ran(Box<Run>),
}

/// All that came of a case's request.
pub(super) struct Run {
    pub(super) response: anyhow::Result<http::Response<Content>>,
    pub(super) forwarded: Option<Received>,
    pub(super) calls: Vec<Received>,
    /// Not if the route does not match it, or the gateway refuses it.
    pub(super) reached_filter: bool,
    pub(super) attributes: Attributes,
    /// By store and key, those that the case asks about and that are there.
    pub(super) stored: BTreeMap<(String, String), Vec<u8>>,
    pub(super) log: Vec<Value>,
    pub(super) metrics: BTreeMap<Series, Totals>,
    pub(super) usage: Usage,
}

impl<'a> Runner<'a> {
    pub(super) fn new(suite: &'a Suite) -> anyhow::Result<Self> {
        let path = &suite.component;
        let bytes = read_component(path).map_err(|error| {
            anyhow::anyhow!(
                "{error:#}; run `gatewright plugin build`, or set `plugin` in the cases"
            )
        })?;
        let runtime = Runtime::new(None)?;
        let code = runtime.compile(&bytes).map_err(|cause| will_not_load(path, &cause))?;
        telemetry::set_readable(false);
        telemetry::set_level(Level::Debug);
        sink::capture();
        Ok(Self { suite, runtime, _code: code, server: None })
    }

    pub(super) async fn run(&mut self, case: &Case) -> anyhow::Result<Outcome> {
        let stubs = Stubs::start(&case.upstreams).await.context("cannot listen on loopback")?;
        let config = self.config(case, &stubs)?;
        let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
        let process_state =
            ProcessState::new(self.runtime.clone(), DataDir::new(scratch.path().into()));
        let mut generation =
            match Generation::load(&config, &process_state, Default::default()).await {
                Ok(generation) => generation,
                Err(refusal) => return Ok(Outcome::Refused(refusal)),
            };
        let earlier = case.setup.earlier_filters.clone();
        let before = Arc::new(Before { earlier, ..Before::default() });
        let after = Arc::new(After::new(stubs.inbox.clone()));
        generation.surround_filters(before.clone(), after.clone());
        generation.activate(&process_state);
        let plugin = generation.plugins.current().next().context("no plugin was loaded")?.clone();
        let state = State::new(process_state.memory.clone(), None);
        fill_stores(&state, case).await?;

        // A hook that fails has logged that, and the case judges what comes of it.
        let (timers, entries) = (&process_state.timers, generation.plugin_entries());
        let _ = timers.run_once(&entries).await;

        let server = self.serve(Arc::new(generation), &config)?;
        let address = *server.addresses().first().context("the gateway has no listener")?;
        let send = async |request: &client::Request| {
            *before.client_ip.lock() = request.client_ip;
            let message = request.to_http(&config, case.has_response_trailers())?;
            let response = client::send(address, message, request).await;
            // `on-complete` runs after the client has its answer.
            server.idle().await;
            anyhow::Ok(response)
        };
        for request in &case.earlier_requests {
            let _unchecked = send(request).await?;
        }
        after.take_received();
        before.attributes_seen.lock().take();
        sink::take_captured();
        let earlier_usage = plugin.take_usage();

        let response = send(&case.request).await?;
        for hook in &case.then {
            let _ = match hook {
                Later::Timer => timers.run_once(&entries).await,
                Later::Shutdown => timers.run_shutdown_hooks(&entries).await,
            };
        }
        let (forwarded, calls) = after.take_received();
        let attributes = before.attributes_seen.lock().take();
        let usage = plugin.take_usage();
        let log = sink::take_captured();
        Ok(Outcome::Ran(Box::new(Run {
            response,
            forwarded,
            calls,
            reached_filter: attributes.is_some(),
            attributes: attributes.unwrap_or_default(),
            stored: read_stores(&state, case).await?,
            log: serde_json::Deserializer::from_slice(&log).into_iter().flatten().collect(),
            metrics: plugin.profile.metrics.snapshot(),
            usage: Usage { memory: usage.memory.max(earlier_usage.memory), ..usage },
        })))
    }

    /// The case's own tables go in as they are, so that an error shows its place in the file.
    fn config(&self, case: &Case, stubs: &Stubs) -> Result<Config, ConfigError> {
        let endpoints = |address| json!({ "endpoints": format!("http://{address}") });
        let upstreams = stubs.addresses.iter().map(|(name, at)| (name.clone(), endpoints(at)));
        let issuer = json!({ "secret": ISSUER_SECRET, "audience": "*" });
        let issuers = self.suite.issuers.iter().map(|name| (name.clone(), issuer.clone()));
        let frame = json!({
            "listeners": { "address": "127.0.0.1:0" },
            "upstreams": upstreams.collect::<Map<_, _>>(),
            "issuers": issuers.collect::<Map<_, _>>(),
            "plugins": { PLUGIN: { "path": self.suite.plugin } },
            "routes": {
                "id": "test",
                "match": { "path": "/**" },
                "upstream": BACKEND,
                "filters": { "use": PLUGIN },
            },
        });
        let setup = &case.setup;
        let parts: [(&Option<Settings>, &[&str]); 5] = [
            (&setup.settings, &["routes", "filters"]),
            (&setup.route, &["routes"]),
            (&setup.allow, &["plugins", PLUGIN, "allow"]),
            (&setup.files, &["plugins", PLUGIN, "files"]),
            (&setup.limits, &["plugins", PLUGIN, "limits"]),
        ];
        let mut document = Settings::made_at(&case.name.location, &frame);
        for (part, keys) in parts {
            if let Some(part) = part {
                document = part.under(keys).over(&document);
            }
        }
        Config::from_table(&document)
    }

    fn serve(&mut self, generation: Arc<Generation>, config: &Config) -> anyhow::Result<&Server> {
        let listeners = config.listeners.iter().map(ListenerSettings::load);
        let server = match self.server.take() {
            Some(server) => server,
            None => Server::start(1, generation.clone()).context("cannot start a worker")?,
        };
        let server = self.server.insert(server);
        server.apply(generation, listeners.collect::<Result<_, _>>()?, &[])?;
        Ok(server)
    }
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
