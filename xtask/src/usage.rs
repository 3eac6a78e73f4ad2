//! What the command line may be.

use std::fmt;

pub(crate) const HELP: &str = "\
Usage: cargo xtask TASK

  test [ARGS]            Install what the tests need, and run them. ARGS go to `cargo test`
  lint [ARGS]            Check formatting, clippy, docs and templates. ARGS go to clippy and doc
  bindings               Generate the SDK's bindings again, after a change to the WIT
  plugins [--out DIR]    Rebuild host/bundled, or only build its components into DIR
  interop [NAME]         Test with real outside parts, installed under target/interop [default: all]
      --binary PATH      Test this gateway, and do not make a release build
  bench [OPTIONS]        Measure CPU time per request beside nginx (Linux, two cores or more)
      --rounds N         Rounds of measurement [default: 5]
      --seconds S        Length of a round, for each proxy [default: 5]
      --binary PATH      Measure this gateway, and do not make a release build";

/// A mistake on the command line, as opposed to a task that failed.
#[derive(Debug)]
pub(crate) struct Usage(pub(crate) String);

impl fmt::Display for Usage {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}\n\n{HELP}", self.0)
    }
}
