//! CPU time for a small GET over HTTP/1.1.

use std::fs;

use anyhow::Result;
use xtask_common::server::{Server, free_port};
use xtask_common::system::REDIS;
use xtask_common::workspace::WASM_TARGET;

use crate::chart;
use crate::job::Job::{Forward, Guard};
use crate::load::Load;
use crate::peers::{self, FOUR_FILTERS, Gateway, NO_FILTER};
use crate::proxy::{self, Proxy};
use crate::report::{self, Sample, Spread};
use crate::rig::Rig;

/// One filter's cost is below the noise.
const EMPTY_FILTERS: usize = 50;

pub(crate) fn beside_nginx(rig: &Rig) -> Result<()> {
    let all = || -> Result<Vec<Proxy>> {
        let nginx = [peers::nginx(rig, Forward)?, peers::nginx(rig, Guard)?];
        Ok(nginx.into_iter().chain(peers::builds(rig, "")?).collect())
    };
    compare(rig, "A small GET, on 64 connections", all()?)?;
    // No requests arrive together here, so none are batched.
    compare_under(rig, &Load::Alone(rig.usual_requests()?), "The same on one connection", all()?)
        .map(drop)
}

pub(crate) fn beside_all(rig: &Rig) -> Result<()> {
    let all = [
        peers::nginx(rig, Forward)?,
        peers::haproxy(rig)?,
        peers::envoy(rig, Forward)?,
        peers::gatewright(rig, Forward)?,
        peers::gatewright(rig, Guard)?,
        peers::nginx(rig, Guard)?,
        peers::envoy(rig, Guard)?,
        peers::spring(rig)?,
    ];
    let rows = compare(rig, "A small GET, on 64 connections", all)?;
    let medians = rows.iter().map(|(name, samples)| (name.as_str(), median(samples)));
    let chart = rig.folder.join("performance.svg");
    fs::write(&chart, chart::bars(medians.collect()))?;
    eprintln!("The chart is {}", chart.display());
    Ok(())
}

pub(crate) fn variants(rig: &Rig) -> Result<()> {
    peers::build_filter(rig, "empty-filter", WASM_TARGET)?;
    let empty = format!(
        "{NO_FILTER}filters = [{}]\n[plugins.empty]\npath = 'empty_filter.wasm'",
        "{ use = 'empty' },".repeat(EMPTY_FILTERS)
    );
    let (_redis, shared) = four_filters_with_redis(rig)?;
    let all = [
        Gateway::new("No filter", NO_FILTER),
        Gateway::new(&format!("{EMPTY_FILTERS} empty filters"), &empty),
        Gateway::new("Four filters", FOUR_FILTERS),
        Gateway::new("Four filters, buckets and keys in Redis", &shared),
        Gateway {
            workers: 2,
            ..Gateway::new("Four filters, two workers on both cores", FOUR_FILTERS)
        },
    ]
    .map(|gateway| gateway.prepare(rig));
    let rows = compare(rig, "Gatewright's variants", all.into_iter().collect::<Result<Vec<_>>>()?)?;
    let each = (median(&rows[1].1) - median(&rows[0].1)) / EMPTY_FILTERS as f64;
    println!("\nOne more empty filter costs {each:.2} µs.");
    Ok(())
}

/// Starts Redis, and gives the routes that use it.
fn four_filters_with_redis(rig: &Rig) -> Result<(Server, String)> {
    let (port, mut redis) = (free_port()?, REDIS.command());
    redis.args(["--bind", "127.0.0.1", "--save", "", "--port", &port.to_string()]);
    let mut redis = rig.pinned(&[rig.cores.load], &redis);
    let mut redis = Server::start("Redis", &mut redis, &rig.folder.join("redis.log"))?;
    redis.wait_for_port(port)?;
    // With `deny`, a bucket that Redis did not answer for would fail the round.
    let shared =
        format!("{FOUR_FILTERS}[redis]\nurl = 'redis://127.0.0.1:{port}'\non-failure = 'deny'");
    Ok((redis, shared))
}

fn compare(
    rig: &Rig,
    title: &str,
    all: impl IntoIterator<Item = Proxy>,
) -> Result<Vec<(String, Vec<Sample>)>> {
    compare_under(rig, &rig.usual_load()?, title, all)
}

fn compare_under(
    rig: &Rig,
    load: &Load,
    title: &str,
    all: impl IntoIterator<Item = Proxy>,
) -> Result<Vec<(String, Vec<Sample>)>> {
    let rows = proxy::measure(rig, &Vec::from_iter(all.into_iter().map(|it| (it, load.clone()))))?;
    report::print(title, &report::table(&rows));
    Ok(rows)
}

fn median(samples: &[Sample]) -> f64 {
    Spread::of(samples, Sample::micros_per_request).median
}
