//! Autobahn's WebSocket cases, through the gateway with `websocket-guard` and without it.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use xtask_common::command::Run;
use xtask_common::conda;
use xtask_common::server::free_port;

use super::{Rig, build, serve_config};
use crate::clients::{python, venv};

const SUITE: &str = "autobahntestsuite==25.10.1";
/// Sections 12 and 13 repeat each kind of compression for 18 sizes. These are one small and one fragmented.
const CASES: [&str; 13] = [
    "1.*", "2.*", "3.*", "4.*", "5.*", "6.*", "7.*", "9.*", "10.*", "12.*.1", "12.1.11", "13.*.1",
    "13.1.11",
];
const PASSES: [&str; 3] = ["OK", "NON-STRICT", "INFORMATIONAL"];

pub(crate) fn run(rig: &Rig) -> Result<()> {
    // The suite runs on Python 2 only.
    let programs = conda::install(&rig.installed.join("python2"), &["python=2.7", "pip"])?;
    Command::new(programs.join("pip")).args(["install", "--quiet", SUITE]).read()?;
    let backend = free_port()?;
    let mut echo =
        rig.start("echo", python(&venv(rig)?, "websocket_server.py").arg(backend.to_string()))?;
    echo.wait_for_port(backend)?;
    let config = include_str!("autobahn.toml").replace("${BACKEND_PORT}", &backend.to_string());
    let (_gateway, port) =
        serve_config(rig, "gateway", &config.replace("${GUARD}", &build("websocket-guard")?))?;

    let servers = ["bare", "guarded"]
        .map(|name| json!({ "agent": name, "url": format!("ws://127.0.0.1:{port}/{name}") }));
    fs::write(
        rig.folder.join("suite.json"),
        json!({ "outdir": "report", "servers": servers, "cases": CASES }).to_string(),
    )?;
    let mut suite = Command::new(programs.join("wstest"));
    suite
        .current_dir(&rig.folder)
        .args(["--mode", "fuzzingclient", "--spec", "suite.json"])
        .read()?;
    let report: Value = serde_json::from_slice(&fs::read(rig.folder.join("report/index.json"))?)?;

    let cases = report["bare"].as_object().context("the report has no cases")?;
    let passes = |route: &str, case: &str| {
        ["behavior", "behaviorClose"]
            .iter()
            .all(|key| PASSES.iter().any(|it| report[route][case][key] == *it))
    };
    for route in ["bare", "guarded"] {
        let count = |verdict: &str| {
            cases.keys().filter(|case| report[route][case]["behavior"] == verdict).count()
        };
        println!(
            "  {route}: {} cases, {:?}",
            cases.len(),
            PASSES.map(|verdict| (verdict, count(verdict)))
        );
    }
    rig.check("each case that passes without the filter passes with it", || {
        let lost = Vec::from_iter(
            cases.keys().filter(|case| passes("bare", case) && !passes("guarded", case)),
        );
        ensure!(
            cases.len() > 300 && lost.is_empty(),
            "of {} cases, these do not: {lost:?}",
            cases.len()
        );
        Ok(())
    })
}
