//! Instructions for a small GET, as callgrind counts them. Unlike CPU time, they can tell a change
//! of one percent on a busy machine. They leave out the kernel's work and cache misses.

use std::env::consts::ARCH;
use std::fs;

use anyhow::{Context, Result};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};
use xtask_common::command::Run;
use xtask_common::system::{self, Tool};

use crate::peers;
use crate::proxy::Proxy;
use crate::report::{self, Spread};
use crate::rig::Rig;

const VALGRIND: Tool = Tool::new("valgrind");
const CONTROL: Tool = Tool::new("callgrind_control").package("valgrind");
const ROUNDS: usize = 3;
const SECONDS: u32 = 5;
/// The gateway runs some fifty times slower here, and must not take that for overload. A filter's
/// first call also waits for Valgrind to translate its code.
const LENIENT: &str = "[server.limits]\nbacklog = '1h'\n[plugins]\n\
    logging.limits.cpu = '5s'\napi-key.limits.cpu = '5s'\n\
    keycloak-jwt.limits.cpu = '5s'\nrate-limit.limits.cpu = '5s'";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[VALGRIND, CONTROL])?;
    refuse_auxv_calls()?;
    let mut rows = vec![["Proxy", "Instructions per request"].map(String::from)];
    for proxy in peers::builds(rig, LENIENT)? {
        rows.push([proxy.name.clone(), Spread::of(&count(rig, proxy)?, |it| *it).text(0)]);
    }
    let title = format!("A small GET, on 64 connections, in {ROUNDS} rounds of {SECONDS} s");
    report::print(&title, &report::markdown(rows));
    Ok(())
}

/// Makes `prctl(PR_GET_AUXV)` fail in this thread's children, as it does before Linux 6.4. Valgrind
/// unmaps the vDSO but lets that call report it, and rustix then crashes at its first clock reading.
fn refuse_auxv_calls() -> Result<()> {
    const PR_GET_AUXV: u64 = 0x4155_5856;
    let call = SeccompCondition::new(0, SeccompCmpArgLen::Dword, SeccompCmpOp::Eq, PR_GET_AUXV)?;
    let rules = [(libc::SYS_prctl, vec![SeccompRule::new(vec![call])?])].into();
    let refusal = SeccompAction::Errno(libc::EINVAL.unsigned_abs());
    let filter = SeccompFilter::new(rules, SeccompAction::Allow, refusal, ARCH.try_into()?)?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}

/// Instructions per request, in each round.
fn count(rig: &Rig, proxy: Proxy) -> Result<Vec<f64>> {
    let counts = format!("{}.callgrind", proxy.ports.plain);
    let mut command = VALGRIND.command();
    command.args(["--tool=callgrind", "--instr-atstart=no", "--quiet"]);
    // jemalloc empties its caches by the clock, so far too often for a program that runs this slowly.
    command.env("_RJEM_MALLOC_CONF", "tcache_gc_incr_bytes:1073741824");
    command.arg(format!("--callgrind-out-file={counts}"));
    command.arg(proxy.command.get_program()).args(proxy.command.get_args());
    let (mut running, load) = (Proxy { command, ..proxy }.start(rig)?, rig.usual_load()?);
    let id = running.server.id().to_string();
    let control = |order: &str| CONTROL.command().args([order, &id]).read();
    control("--instr=on")?;
    running.warm_up(rig, &load)?;
    let round = |number| {
        control("--zero")?;
        let requests = running.sample(rig, &load, SECONDS)?.served.requests;
        control("--dump")?;
        let dump = fs::read_to_string(rig.folder.join(format!("{counts}.{number}")))?;
        let total = dump.lines().find_map(|line| line.strip_prefix("totals: "));
        let total: f64 = total.context("callgrind gave no total")?.trim().parse()?;
        Ok(total / requests as f64)
    };
    (1..=ROUNDS).map(round).collect()
}
