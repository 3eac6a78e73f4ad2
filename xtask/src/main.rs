//! The project's own tasks, run as `cargo xtask TASK`.

mod delegate;
mod dist;
mod fuzz;
mod install_check;
mod lint;
mod plugins;
mod scripts;
mod soak;
mod templates;
mod test;

use std::process::ExitCode;

use anyhow::{Result, bail};
use xtask_common::usage::{HELP, Usage, run_main};

fn main() -> ExitCode {
    run_main(run)
}

fn run(arguments: &[String]) -> Result<()> {
    let is_help = |word: &String| ["help", "--help", "-h"].contains(&word.as_str());
    let wants_help = match arguments {
        [task] => is_help(task),
        [_, flag] => flag.starts_with('-') && is_help(flag),
        _ => false,
    };
    if wants_help {
        println!("{HELP}");
        return Ok(());
    }
    let Some((task, arguments)) = arguments.split_first() else {
        bail!(Usage("name a task".into()));
    };
    match task.as_str() {
        "test" => test::run(arguments),
        "lint" => lint::run(arguments),
        "bindings" => plugins::generate_bindings(arguments),
        "plugins" => plugins::run(arguments),
        "interop" => delegate::interop(arguments),
        "bench" => delegate::bench(arguments),
        "soak" => soak::run(arguments),
        "fuzz" => fuzz::run(arguments),
        "dist" => dist::run(arguments),
        "install-check" => install_check::run(arguments),
        _ => bail!(Usage(format!("there is no task `{task}`"))),
    }
}
