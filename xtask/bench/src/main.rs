//! `cargo xtask bench`: the gateway and its peers, measured in one run.

mod chart;
mod job;
mod latency;
mod load;
mod parts;
mod peers;
mod proxy;
mod report;
mod rig;

use std::process::ExitCode;

use anyhow::Result;
use xtask_common::options::Options;
use xtask_common::usage::run_main;
use xtask_common::workspace::release_gateway;

use self::rig::Rig;

/// A part prints a Markdown section.
struct Part {
    name: &'static str,
    run: fn(&Rig) -> Result<()>,
}

const PARTS: &[Part] = &[
    Part { name: "quick", run: parts::cost::beside_nginx },
    Part { name: "instructions", run: parts::instructions::run },
    Part { name: "peers", run: parts::cost::beside_all },
    Part { name: "variants", run: parts::cost::variants },
    Part { name: "latency", run: parts::latency::run },
    Part { name: "flood", run: parts::flood::run },
    Part { name: "transport", run: parts::transport::run },
    Part { name: "compress", run: parts::compress::run },
    Part { name: "policies", run: parts::policies::run },
    Part { name: "footprint", run: parts::footprint::run },
    Part { name: "scale", run: parts::scale::run },
];

fn main() -> ExitCode {
    run_main(run)
}

fn run(arguments: &[String]) -> Result<()> {
    let names = Vec::from_iter(PARTS.iter().map(|part| part.name));
    let flags = ["--rounds", "--seconds", "--binary", "--beside"];
    let options = Options::parse(arguments, &flags, &names)?;
    // The first two are for judging a change, and run only if they are named.
    let chosen = if options.names.is_empty() { &names[2..] } else { &options.names };
    // Many short rounds, so that a slow spell of a shared machine falls on all proxies alike.
    let (rounds, seconds) = (options.count("--rounds", 25)?, options.count("--seconds", 1)?);
    let beside = options.path("--beside").map(|it| release_gateway(Some(it))).transpose()?;
    let mut rig = Rig::set_up(release_gateway(options.binary())?, rounds, seconds)?;
    rig.other_build = beside;
    let _upstream = rig.start_upstream()?;
    println!("{}", report::setting(&rig)?);
    PARTS.iter().filter(|part| chosen.contains(&part.name)).try_for_each(|part| (part.run)(&rig))
}
