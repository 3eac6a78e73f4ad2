//! `gatewright plugin test`: each case runs through a real gateway in this process, between a
//! client and stub upstreams on loopback.

mod cases;
mod client;
mod content;
mod expectation;
mod mismatch;
mod neighbours;
mod report;
mod runner;
mod stubs;

use std::path::PathBuf;

use anyhow::ensure;
use clap::Args;

use self::cases::Suite;
use self::report::Report;
use self::runner::Runner;

const CASES: &str = "cases.toml";

#[derive(Args)]
pub(in crate::cli) struct Test {
    /// The cases, or a project's folder
    #[arg(default_value = CASES)]
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Test {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let file = if self.file.is_dir() { self.file.join(CASES) } else { self.file };
        let suite = Suite::read(&file)?;
        let mut runner = Runner::new(&suite)?;
        let mut reports = Vec::new();
        for case in &suite.cases {
            let outcome = runner.run(case).await?;
            let report = Report::new(case, mismatch::mismatches(&case.expect, &outcome), outcome);
            if !self.json {
                report.print();
            }
            reports.push(report);
        }
        report::print_summary(&reports, self.json);
        let failed = reports.iter().filter(|report| !report.passed).count();
        ensure!(failed == 0, "{failed} of {} in {} failed", reports.len(), file.display());
        Ok(())
    }
}
