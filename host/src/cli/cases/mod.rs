//! `gatewright test` and `gatewright plugin test`: each case runs through a real gateway in this
//! process, between a client and stubs on loopback.

mod client;
mod content;
mod expectation;
mod gateway_runner;
mod issuer_stub;
mod mismatch;
mod neighbours;
mod outcome;
mod plugin_runner;
mod report;
mod stage;
mod stubs;
mod suite;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::Args;

use self::gateway_runner::GatewayRunner;
use self::outcome::Outcome;
use self::plugin_runner::PluginRunner;
use self::report::Report;
use self::suite::{Case, Subject, Suite};
use super::ConfigFile;
use crate::config::origin::is_url;

const PLUGIN_CASES: &str = "cases.toml";

#[derive(Args)]
pub(super) struct PluginTest {
    /// The cases, or a project's folder
    #[arg(default_value = PLUGIN_CASES)]
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct GatewayTest {
    /// The cases. Default: gateway.test.toml beside gateway.toml, and likewise for another name
    #[arg(value_name = "FILE")]
    cases: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// Where a configuration's cases are by default.
pub(super) fn beside(config: &Path) -> PathBuf {
    config.with_extension("test.toml")
}

impl PluginTest {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let file = if self.file.is_dir() { self.file.join(PLUGIN_CASES) } else { self.file };
        let suite = Suite::read(&file, Subject::Plugin)?;
        let mut runner = PluginRunner::new(&suite)?;
        run_all(&suite, &file, self.json, async |case| runner.run(case).await).await
    }
}

impl GatewayTest {
    pub(super) async fn run(self, config: &ConfigFile) -> anyhow::Result<()> {
        ensure!(
            !is_url(&config.path.to_string_lossy()),
            "`test` contacts nothing; give -c a file, not a URL"
        );
        let file = self.cases.unwrap_or_else(|| beside(&config.path));
        let suite = Suite::read(&file, Subject::Gateway)?;
        let mut runner = GatewayRunner::new(&config.path, &suite).await?;
        run_all(&suite, &file, self.json, async |case| runner.run(case).await).await
    }
}

async fn run_all(
    suite: &Suite,
    file: &Path,
    as_json: bool,
    mut run: impl AsyncFnMut(&Case) -> anyhow::Result<Outcome>,
) -> anyhow::Result<()> {
    let mut reports = Vec::new();
    for case in &suite.cases {
        let outcome = run(case).await?;
        let report = Report::new(case, mismatch::mismatches(&case.expect, &outcome), outcome);
        if !as_json {
            report.print();
        }
        reports.push(report);
    }
    report::print_summary(&reports, as_json);
    let failed = reports.iter().filter(|report| !report.passed).count();
    ensure!(failed == 0, "{failed} of {} in {} failed", reports.len(), file.display());
    Ok(())
}
