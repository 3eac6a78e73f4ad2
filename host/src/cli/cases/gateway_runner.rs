//! Runs a case of `gatewright test`: the whole configuration, with stubs around it and empty state.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use http::header::VIA;
use serde_json::json;

use super::issuer_stub;
use super::outcome::Outcome;
use super::stage::{ISSUER_SECRET, Stage};
use super::stubs::Stubs;
use super::suite::{Case, Suite};
use crate::app;
use crate::config::{Config, Draft, IssuerStub, unknown_name};
use crate::gateway::{Generation, ProcessState};
use crate::identity::api_keys::Import;
use crate::sandbox::Runtime;
use crate::state::DataDir;

pub(super) struct GatewayRunner {
    config: Config,
    has_service_routes: bool,
    runtime: Arc<Runtime>,
    stage: Stage,
    /// Holds the plugins that were fetched for this run.
    _downloads: Option<tempfile::TempDir>,
}

impl GatewayRunner {
    pub(super) async fn new(path: &Path, suite: &Suite) -> anyhow::Result<Self> {
        let url = issuer_stub::start().await.context("cannot listen on loopback")?;
        let issuer = IssuerStub { url, secret: ISSUER_SECRET };
        let (mut draft, has_service_routes) =
            Draft::stubbed(path, &|name| suite.variable(name), &issuer)?;
        let snapshot = app::ConfigSnapshot::File(path.into());
        let _downloads = app::provide_plugins(&mut draft, &snapshot, true).await?;
        Ok(Self {
            config: draft.finish()?,
            has_service_routes,
            runtime: Runtime::new()?,
            stage: Stage::new(),
            _downloads,
        })
    }

    pub(super) async fn run(&mut self, case: &Case) -> anyhow::Result<Outcome> {
        let names = Vec::from_iter(self.config.upstreams.iter().map(|it| it.name.as_str()));
        if let Some(unknown) = case.upstream_names().find(|name| !names.contains(&name.as_str())) {
            return Err(unknown_name("upstream", &unknown, names).into());
        }
        let stubs = Stubs::start(names, case).await.context("cannot listen on loopback")?;
        self.config.lead_upstreams_to(|name| stubs.addresses[name]);
        let scratch = tempfile::tempdir().context("cannot make a temporary folder")?;
        let process_state =
            ProcessState::new(self.runtime.clone(), DataDir::new(scratch.path().into()));
        let generation = Generation::load(&self.config, &process_state, Default::default()).await?;
        if let Some(keys) = &case.setup.keys {
            let import = Import::parse(json!({ "keys": keys.value }).to_string().as_bytes());
            generation
                .services
                .api_keys
                .import(&import.map_err(|cause| keys.location.error(cause))?)
                .await?;
        }

        let forget = || stubs.inbox.lock().clear();
        let mut run =
            self.stage.play(case, (&self.config, generation, &process_state), forget).await?;
        run.calls = std::mem::take(&mut *stubs.inbox.lock());
        // A filter's own call has no `Via`, and a mirror's copy is no attempt of the request.
        let steps = run.trail.iter().flat_map(|trail| &trail.steps);
        let tried = steps.filter(|step| step.hook.is_none()).map(|step| &step.name).next();
        let passed_on =
            (0..run.calls.len()).filter(|it| run.calls[*it].request.headers().contains_key(VIA));
        let forwarded = passed_on.min_by_key(|it| Some(&run.calls[*it].upstream) != tried);
        run.forwarded = forwarded.map(|index| run.calls.remove(index));
        let is_unrouted = run.trail.as_ref().is_some_and(|it| it.route.is_none());
        if self.has_service_routes && is_unrouted && case.expect.route.is_none() {
            run.fell_short_of = Some(
                "to match a declared route, since no registry is stubbed; or write `expect.route = false`",
            );
        }
        Ok(Outcome::Ran(Box::new(run)))
    }
}
