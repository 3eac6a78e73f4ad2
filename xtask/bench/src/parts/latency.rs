//! Latency at a fixed rate, also while a plugin is swapped.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use xtask_common::workspace;

use crate::job::Job::{Forward, Guard};
use crate::latency::{Client, Timed};
use crate::peers::{self, FOUR_FILTERS, Gateway};
use crate::proxy::{self, Running};
use crate::report::{self, Spread};
use crate::rig::Rig;

const RATE: u32 = 2000;
const SWAPPING: &str = "Gatewright, four filters, one swapped every 2 s";
/// Of a round, which has one swap.
const SECONDS: u32 = 2;

pub(crate) fn run(rig: &Rig) -> Result<()> {
    let mut plugin = Plugin { rig, version: 0 };
    plugin.replace()?;
    let swapping = format!("{FOUR_FILTERS}[plugins.rate-limit]\npath = 'swapped.wasm'");
    let mut running = Vec::new();
    for proxy in [
        peers::nginx(rig, Forward)?,
        peers::envoy(rig, Forward)?,
        peers::gatewright(rig, Forward)?,
        peers::gatewright(rig, Guard)?,
        Gateway::new(SWAPPING, &swapping).prepare(rig)?,
    ] {
        let mut proxy = proxy.start(rig)?;
        proxy.warm_up(rig, &rig.usual_load()?)?;
        running.push(proxy);
    }
    let samples = proxy::in_turns(rig, &mut running, |proxy| match proxy.name == SWAPPING {
        true => plugin.while_swapping(proxy),
        false => at_fixed_rate(rig, proxy),
    })?;
    let mut rows = vec![["Proxy", "Median, µs", "p99, µs"].map(String::from)];
    for (proxy, rounds) in running.iter().zip(samples) {
        let [median, p99] =
            [50, 99].map(|percent| Spread::of(&rounds, |it| it.micros_at(percent)).text(0));
        rows.push([proxy.name.clone(), median, p99]);
    }
    report::print(&format!("Latency at {RATE} requests a second"), &report::markdown(rows));
    Ok(())
}

fn at_fixed_rate(rig: &Rig, proxy: &Running) -> Result<Timed> {
    let client = Client { address: Ipv4Addr::LOCALHOST, rate: RATE };
    let timed = client.send(rig, proxy.ports.plain, SECONDS)?;
    ensure!(timed.refused == 0, proxy.server.report("did not answer every request with 200"));
    Ok(timed)
}

struct Plugin<'a> {
    rig: &'a Rig,
    version: u32,
}

impl Plugin<'_> {
    /// A custom section makes each version new to the compile cache.
    fn replace(&mut self) -> Result<()> {
        self.version += 1;
        let component = fs::read(workspace::root().join("host/bundled/rate-limit.wasm"))?;
        let section = [&b"\0\x06\x01v"[..], &self.version.to_le_bytes()].concat();
        let draft = self.rig.folder.join("swapped.draft");
        fs::write(&draft, [component, section].concat())?;
        Ok(fs::rename(draft, self.rig.folder.join("swapped.wasm"))?)
    }

    fn while_swapping(&mut self, proxy: &mut Running) -> Result<Timed> {
        proxy.server.clear_log()?;
        self.replace()?;
        let times = at_fixed_rate(self.rig, proxy)?;
        ensure!(proxy.server.log().contains("\"reloaded\""), "a swap did not take effect in time");
        Ok(times)
    }
}
