//! Go's garbage collector must neither trap an instance nor let it grow.

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::system::{self, H2LOAD};

use super::Rig;
use super::backend::Backend;
use super::costs::mebibytes;
use super::gateway::Gateway;

const ROUNDS: usize = 10;
const REQUESTS_PER_ROUND: usize = 100_000;
const ALLOWED_GROWTH_MIB: f64 = 8.0;

pub(super) fn check(rig: &Rig) -> Result<()> {
    system::require(&[H2LOAD])?;
    let gateway = Gateway::with_probe(rig, "collector", &Backend::start()?)?;
    let header = "0123456789abcdef".repeat(256);
    fs::write(rig.folder.join("body"), header.repeat(4))?;
    let round = || {
        let mut load = H2LOAD.command();
        // On one connection, since the memory would otherwise follow the number of instances.
        load.args(["--h1", "-c", "1", "-n", &REQUESTS_PER_ROUND.to_string()]);
        load.args(["-H", &format!("x-large: {header}"), "-H", &format!("x-other: {header}")]);
        load.arg("-d").arg(rig.folder.join("body"));
        let report = load.arg(format!("http://127.0.0.1:{}/probe/heavy", gateway.port)).read()?;
        ensure!(report.contains(&format!("status codes: {REQUESTS_PER_ROUND} 2xx")), "{report}");
        Ok(mebibytes(gateway.footprint()?.resident_bytes))
    };
    let claim = "a million requests with 8 KiB of headers and 16 KiB of body pass, in level memory";
    let (sizes, instances) = rig.check(claim, || {
        let sizes = (0..ROUNDS).map(|_| round()).collect::<Result<Vec<f64>>>()?;
        ensure!(sizes.iter().all(|size| size - sizes[0] < ALLOWED_GROWTH_MIB), "MiB: {sizes:.0?}");
        // An instance that leaks is replaced, which would hide the leak.
        let instances: usize = gateway.ask("/probe/heavy", &[], 200)?.parse()?;
        ensure!(instances == 1, "{instances} instances served them");
        Ok((sizes, instances))
    })?;
    println!(
        "  Resident after each {REQUESTS_PER_ROUND}, in MiB: {sizes:.0?}. Instances: {instances}"
    );
    Ok(())
}
