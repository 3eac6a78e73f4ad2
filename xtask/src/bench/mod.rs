//! `cargo xtask bench`: CPU time per request of the gateway and its peers, in one run.

mod load;
mod options;
mod proxies;
mod report;
mod rig;

use anyhow::{Result, ensure};

use self::load::Scenario;
use self::options::Options;
use self::proxies::Running;
use self::report::Sample;
use self::rig::Rig;
use crate::credentials::Credentials;
use crate::machine::Cores;
use crate::{server, system, workspace};

const SCENARIOS: &[Scenario] =
    &[Scenario { title: "Small GET over HTTP/1.1", path: "/api/orders/42", connections: 64 }];

const WARM_UP_SECONDS: u32 = 3;

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    let options = Options::parse(arguments)?;
    ensure!(cfg!(target_os = "linux"), "the benchmark needs Linux, to pin and to time processes");
    let cores = Cores::choose()?;
    system::require(&[system::NGINX, system::WRK, system::CURL, system::OPENSSL, system::TASKSET])?;
    let gateway = workspace::release_gateway(options.binary.as_deref())?;

    let folder = server::empty_folder(workspace::target_dir().join("bench"))?;
    let credentials = Credentials::make(&folder)?;
    let rig = Rig { folder, cores, gateway, credentials, upstream_port: server::free_port()? };
    let _upstream = rig.start_upstream()?;
    let mut proxies =
        proxies::ALL.iter().map(|proxy| proxy.start(&rig)).collect::<Result<Vec<_>>>()?;

    println!("{}", report::setting(&rig, &options)?);
    for scenario in SCENARIOS {
        let samples = measure(&rig, scenario, &mut proxies, &options)?;
        let rows: Vec<_> = proxies.iter().map(Running::name).zip(samples).collect();
        println!("\n{}, {} connections\n", scenario.title, scenario.connections);
        println!("{}", report::table(&rows));
    }
    Ok(())
}

/// Each proxy's samples. They take turns, and each round starts with another, so that a machine
/// whose speed drifts treats all alike.
fn measure(
    rig: &Rig,
    scenario: &Scenario,
    proxies: &mut [Running],
    options: &Options,
) -> Result<Vec<Vec<Sample>>> {
    eprintln!("Warming up");
    for proxy in proxies.iter_mut() {
        proxy.sample(rig, scenario, WARM_UP_SECONDS.min(options.seconds))?;
    }
    let mut samples = vec![Vec::new(); proxies.len()];
    for round in 0..options.rounds as usize {
        for turn in 0..proxies.len() {
            let index = (round + turn) % proxies.len();
            let proxy = &mut proxies[index];
            let sample = proxy.sample(rig, scenario, options.seconds)?;
            let cost = sample.micros_per_request();
            eprintln!("Round {} of {}: {}: {cost:.1} µs", round + 1, options.rounds, proxy.name());
            samples[index].push(sample);
        }
    }
    Ok(samples)
}
