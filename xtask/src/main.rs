//! The project's own tasks, run as `cargo xtask TASK`.

mod bench;
mod command;
mod credentials;
mod dist;
mod fuzz;
mod install_check;
mod interop;
mod lint;
mod machine;
mod optimize;
mod options;
mod plugins;
mod server;
mod soak;
mod system;
mod templates;
mod test;
mod usage;
mod venv;
mod workspace;

use std::process::ExitCode;

use anyhow::{Result, bail};

use crate::usage::{HELP, Usage};

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let Err(error) = run(&arguments) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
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
        "interop" => interop::run(arguments),
        "bench" => bench::run(arguments),
        "soak" => soak::run(arguments),
        "fuzz" => fuzz::run(arguments),
        "optimize" => optimize::run(arguments),
        "dist" => dist::run(arguments),
        "install-check" => install_check::run(arguments),
        _ => bail!(Usage(format!("there is no task `{task}`"))),
    }
}
