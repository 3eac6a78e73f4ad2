//! The example `waf`: the rule set's own tests beside native Coraza, its settings, and its costs.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;
use xtask_common::go::Go;
use xtask_common::workspace;

use super::Rig;
use super::costs::mebibytes;
use super::gateway::Gateway;

const LEAST_AGREEMENT: f64 = 0.99;
const BROWSER: [&str; 4] = [
    "--header",
    "Host: shop.example",
    "--user-agent",
    "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
];

pub(crate) fn run(rig: &Rig) -> Result<()> {
    let (go, example) = (Go::find()?, workspace::root().join("examples/waf"));
    let gatewright = |line: &str| -> Result<Command> {
        let mut command = rig.gatewright();
        go.put_on_path(command.current_dir(&example).args(line.split(' ')))?;
        Ok(command)
    };
    rig.check("it builds", || gatewright("plugin build")?.read())?;
    rig.check("its cases pass: levels, exclusions and detect-only", || {
        gatewright("plugin test")?.read()
    })?;
    costs(rig, &example, &Gateway::start(rig, "example", &mut gatewright("run")?)?)?;

    let gateway =
        Gateway::start(rig, "regression", &mut gatewright("run -c regression/gateway.toml")?)?;
    let mut runner = go.command("go");
    let report = runner
        .current_dir(&example)
        .args(["run", "./regression", &gateway.port.to_string()])
        .read()?;
    fs::write(rig.folder.join("report.txt"), &report)?;
    let totals = report.lines().last().unwrap_or_default();
    let numbers = Vec::from_iter(totals.split(' ').filter_map(|word| word.parse::<f64>().ok()));
    rig.check(&format!("it agrees with native Coraza: {totals}"), || {
        let share = numbers.get(1).zip(numbers.first()).map(|(agree, all)| agree / all);
        ensure!(share.context("the runner gave no totals")? >= LEAST_AGREEMENT, "{report}");
        ensure!(
            !gateway.server.log().contains("filter failed"),
            gateway.server.report("had a failure")
        );
        Ok(())
    })
}

fn costs(rig: &Rig, example: &Path, gateway: &Gateway) -> Result<()> {
    let started = gateway.footprint()?;
    let size = mebibytes(fs::metadata(example.join("plugin.wasm"))?.len());
    println!(
        "  The component: {size:.1} MiB. CPU time to start from the compile cache: {:.1?}",
        started.cpu
    );
    let item = r#"{"sku":"tea-0042","name":"Earl Grey, loose","count":2,"note":"for the office"}"#;
    let order = |items: usize| format!(r#"{{"items":[{}]}}"#, vec![item; items].join(","));
    for (what, body, count) in [
        ("A GET with two parameters", String::new(), 500),
        ("1 kB of JSON", order(13), 100),
        ("16 kB of JSON", order(205), 10),
    ] {
        let mut options = BROWSER.to_vec();
        options.extend(["--json", &body].into_iter().filter(|_| !body.is_empty()));
        let before = gateway.footprint()?.cpu;
        rig.check(&format!("{what} passes"), || {
            gateway.repeat("/orders?page=2&sort=name", &options, count)
        })?;
        println!(
            "           {:.1?} of CPU time for each",
            (gateway.footprint()?.cpu - before) / count as u32
        );
    }
    let resident = [started, gateway.footprint()?].map(|it| mebibytes(it.resident_bytes));
    println!("  Resident, in MiB, at the start and after these: {resident:.0?}");
    Ok(())
}
