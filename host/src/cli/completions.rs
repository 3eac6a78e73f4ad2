//! `gatewright completions`

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, print};

pub(super) fn run(shell: Shell) -> anyhow::Result<()> {
    // Not straight to stdout, where the generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "gatewright", &mut script);
    print(String::from_utf8(script)?.trim_end());
    Ok(())
}
