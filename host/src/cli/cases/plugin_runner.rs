//! Runs a case of `plugin test`: one route with one filter, and empty state.

use std::sync::Arc;

use anyhow::Context;
use serde_json::{Map, json};

use super::neighbours::{After, Before};
use super::outcome::Outcome;
use super::stage::{ISSUER_SECRET, PLUGIN, Stage};
use super::stubs::{BACKEND, Stubs};
use super::suite::{Case, Suite};
use crate::cli::plugin::{read_component, will_not_load};
use crate::config::{Config, ConfigError, Settings};
use crate::gateway::{Generation, ProcessState};
use crate::sandbox::{Code, Runtime, Script};
use crate::state::DataDir;

pub(super) struct PluginRunner<'a> {
    suite: &'a Suite,
    runtime: Arc<Runtime>,
    /// While it is held, no case compiles it again.
    _code: Arc<Code>,
    stage: Stage,
}

impl<'a> PluginRunner<'a> {
    pub(super) fn new(suite: &'a Suite) -> anyhow::Result<Self> {
        let path = &suite.component;
        let bytes = read_component(path).map_err(|error| {
            anyhow::anyhow!(
                "{error:#}; run `gatewright plugin build`, or set `plugin` in the cases"
            )
        })?;
        let runtime = Runtime::new()?;
        let code = runtime.compile(&bytes).map_err(|cause| will_not_load(path, &cause))?;
        Ok(Self { suite, runtime, _code: code, stage: Stage::new() })
    }

    pub(super) async fn run(&mut self, case: &Case) -> anyhow::Result<Outcome> {
        let names = case.upstreams.keys().map(String::as_str).chain([BACKEND]);
        let stubs = Stubs::start(names, case).await.context("cannot listen on loopback")?;
        let config = self.config(case, &stubs)?;
        let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
        let process_state =
            ProcessState::new(self.runtime.clone(), DataDir::new(scratch.path().into()));
        let mut generation =
            match Generation::load(&config, &process_state, Default::default()).await {
                Ok(generation) => generation,
                Err(refusal) => return Ok(Outcome::Refused(refusal)),
            };
        let before =
            Arc::new(Before { earlier: case.setup.earlier_filters.clone(), ..Before::default() });
        let after = Arc::new(After::new(stubs.inbox.clone(), case.setup.later_filters.clone()));
        generation.surround_filters(before.clone(), after.clone());
        let plugin = generation.plugins.current().next().context("no plugin was loaded")?.clone();

        let forget = || {
            after.take_received();
            before.attributes_seen.lock().take();
            plugin.script.get_or_init(|| Arc::new(Script::new(case.answers.clone())));
        };
        let mut run = self.stage.play(case, (&config, generation, &process_state), forget).await?;
        let attributes = before.attributes_seen.lock().take();
        (run.forwarded, run.calls) = after.take_received();
        run.fell_short_of = attributes.is_none().then_some("to reach the filter");
        run.attributes = attributes.unwrap_or_default();
        Ok(Outcome::Ran(Box::new(run)))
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
}
