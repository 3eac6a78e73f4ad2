//! Redis's CPU time for each kind of call that the gateway makes. docs/scaling.md has the figures.

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::workspace;

use super::node::{Flavour, Node, PASSWORD};

const CALLS: u32 = 40_000;
const TAKE: &str = "host/src/state/redis/take.lua";
const WRITE: &str = "host/src/state/redis/write.lua";
const BY_HASH: &str = "host/src/identity/api_keys/storage/by_hash.lua";

const ENTRY: &str = "gatewright:v1:store:{private:p}:entry:k";
const LEDGERS: &str = "gatewright:v1:store:{private:p}:lasting \
    gatewright:v1:store:{private:p}:expiring gatewright:v1:store:{private:p}:deadlines";
/// The benchmark puts one of 10,000 numbers in place of `__rand_int__`.
const BUCKET: &str = "gatewright:v1:bucket:rate-limit:orders:consumer:__rand_int__";
const CENTURY_MS: &str = "3153600000000";

pub(super) fn print(flavour: Flavour<'_>) -> Result<()> {
    let node = Node::start(flavour, "")?;
    let script = |path: &str| -> Result<String> {
        let text = fs::read_to_string(workspace::root().join(path))?;
        Ok(format!("EVALSHA {}", node.cli().args(["SCRIPT", "LOAD", &text]).read()?))
    };
    let (take, write, by_hash) = (script(TAKE)?, script(WRITE)?, script(BY_HASH)?);
    let (value, hash) = ("v".repeat(100), "a".repeat(64));
    node.ask(&format!("HSET hashes {hash} shop"))?;
    node.ask(&format!("HSET records shop {}", "r".repeat(200)))?;
    let write = format!("{write} 4 {ENTRY} {LEDGERS}");
    let calls = [
        ("bucket, allowed", format!("{take} 1 {BUCKET} 0.001 1000 1 1 {CENTURY_MS} 0 1")),
        ("bucket, refused", format!("{take} 1 {BUCKET} 0.001 1000 1000 1 {CENTURY_MS} 0 1")),
        ("store increment", format!("{write} increment k 128 16777216 60000 1")),
        ("store set", format!("{write} set k 128 16777216 60000 {value}")),
        ("store get", format!("GET {ENTRY}")),
        ("API key, first use", format!("{by_hash} 2 records hashes {hash}")),
    ];

    println!(" CPU time of {} for a call: alone, and 16 at a time", flavour.describe()?);
    for (name, call) in calls {
        let [alone, pipelined] = [1, 16].map(|depth| microseconds(flavour, &node, &call, depth));
        println!("  {name:<20}{:>6.1} µs{:>6.1} µs", alone?, pipelined?);
    }
    Ok(())
}

fn microseconds(flavour: Flavour<'_>, node: &Node<'_>, call: &str, depth: u32) -> Result<f64> {
    let seconds = || -> Result<f64> {
        Ok(node.info("used_cpu_user")?.parse::<f64>()?
            + node.info("used_cpu_sys")?.parse::<f64>()?)
    };
    let mut benchmark = flavour.client("benchmark", node.port, PASSWORD);
    benchmark.args(format!("-q -c 16 -r 10000 -n {CALLS} -P {depth} {call}").split(' '));
    let before = seconds()?;
    benchmark.read()?;
    let spent = seconds()? - before;
    ensure!(node.info("total_error_replies")? == "0", "Redis refused {call}");
    Ok(spent * 1e6 / f64::from(CALLS))
}
