//! What the command line may be, and the exit code of a task.

use std::fmt;
use std::process::ExitCode;

use anyhow::Result;

pub const HELP: &str = "\
Usage: cargo xtask TASK

  test [ARGS]            Install what the tests need, and run them. ARGS go to `cargo test`
  lint [ARGS]            Check formatting, clippy, docs and templates. ARGS go to clippy and doc
  bindings               Generate the SDK's bindings again, after a change to the WIT
  plugins [--out DIR]    Rebuild host/bundled, or only build its components into DIR
  interop [NAME]         Test with real outside parts, installed under target/interop [default: all]
      --binary PATH      Test this gateway, and do not make a release build
  bench [PART]           Measure the gateway beside its peers (Debian, two cores or more). The parts
                         are quick and instructions, or [default] peers, variants, latency, flood,
                         transport, compress, policies, footprint and scale
      --rounds N         Rounds of measurement [default: 25]
      --seconds S        Length of a round, for each proxy [default: 1]
      --binary PATH      Measure this gateway, and do not make a release build
      --beside PATH      In quick and instructions, measure this other build too
  soak                   Send mixed traffic beside a noisy neighbour and under faults, then reload
                         again and again
      --seconds S        Length of the traffic under faults, and a quarter of it
                         for the neighbour [default: 1200]
      --reloads N        [default: 1000]
      --binary PATH      Soak this gateway, and do not make a release build
  fuzz [TARGET]          Run cargo-fuzz on a target of fuzz/fuzz_targets [default: all]
      --seconds S        For each target [default: 180]
  dist                   Build the crates and an archive of the binary into target/dist
      --binary PATH      Pack this gateway, and do not make a release build
  install-check          Install a debug build from git, the crate and the archive, and use each";

/// A mistake on the command line, as opposed to a task that failed.
#[derive(Debug)]
pub struct Usage(pub String);

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}\n\n{HELP}", self.0)
    }
}

/// The `main` of each task program. Wrong usage exits with 2, and any other error with 1.
pub fn run_main(run: fn(&[String]) -> Result<()>) -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Err(error) = run(&arguments) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}
