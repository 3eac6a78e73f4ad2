//! The command line: a file for each command.

mod cases;
mod check;
mod completions;
mod config_file;
mod data;
mod demo;
mod diff;
mod explain;
mod import;
mod init;
mod key;
mod outbox;
mod plugin;
mod reload;
mod remote;
mod schema;
mod stand_ins;
mod status;
mod token;
mod upgrade;
mod usage;
mod why;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::config_file::ConfigFile;
use crate::config::ConfigError;
use crate::runtime::background;
use crate::{app, telemetry};

const DEFAULT_FILE: &str = "gateway.toml";

/// An API gateway whose filters are sandboxed WebAssembly components.
#[derive(Parser)]
#[command(name = "gatewright", version)]
struct Cli {
    #[command(flatten)]
    file: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Serve. Reloads when a file changes and on SIGHUP; drains on SIGTERM
    Run,
    /// Serve an example with a sample backend, and print requests to try
    Demo(demo::Demo),
    /// Write a starter configuration, and cases for `test`
    Init,
    /// Load the configuration and its plugins, without binding or changing anything
    Check(check::Check),
    /// Run cases against the configuration, with its real filters and nothing else that is real
    Test(cases::GatewayTest),
    /// Say what changes in meaning from one configuration to another
    Diff(diff::Diff),
    /// Say which route would take a request and what would become of it, without sending it
    Explain(explain::Explain),
    /// Ask the running gateway what it serves, and how its last reload went
    Status(status::Status),
    /// Say what happened to a refused, failed or slow request, filter by filter
    Why(why::Why),
    /// Say the same of the running gateway's requests, as they end
    Tail(why::Tail),
    /// Have the running gateway reload its configuration, and wait for the outcome
    Reload(remote::Remote),
    /// Have the running gateway hand its listeners to the binary that is now on disk
    Upgrade(remote::Remote),
    /// Sign a token for an issuer that has a `secret`, for trying things out
    Token(token::Token),
    /// Manage the gateway's own API keys
    #[command(subcommand)]
    Key(key::Key),
    /// Show a month's requests, by consumer
    Usage(usage::Usage),
    /// List, retry and drop the requests that are kept for later
    #[command(subcommand)]
    Outbox(outbox::Outbox),
    /// Move the API keys and logouts when `[redis]` is added, removed or changed
    #[command(subcommand)]
    Data(data::Data),
    /// Make a configuration from another gateway's, or from an OpenAPI document
    #[command(subcommand)]
    Import(import::Import),
    /// Print a JSON Schema of gateway.toml and of its plugins' settings, for editors
    Schema(ConfigFile),
    /// Write, build, test and inspect filters
    #[command(subcommand)]
    Plugin(plugin::Plugin),
    /// Print the script with which a shell completes these commands
    Completions { shell: clap_complete::Shell },
}

/// Runs the command in the process's arguments, and gives its exit status.
pub fn main() -> ExitCode {
    crate::sandbox::use_small_pages();
    let Cli { file, command } = Cli::parse();
    let needs_no_file = match &command {
        Command::Plugin(plugin) => !matches!(plugin, plugin::Plugin::Capture(_)),
        other => matches!(other, Command::Demo(_) | Command::Diff(_)),
    };
    if needs_no_file && file.path.as_os_str() != DEFAULT_FILE {
        let cause = "this command has no use for a configuration; leave out -c";
        Cli::command().error(clap::error::ErrorKind::ArgumentConflict, cause).exit();
    }
    telemetry::set_readable(true);
    if matches!(command, Command::Run | Command::Demo(_)) {
        telemetry::log_panics();
        telemetry::log_libraries();
    }
    let run = async {
        match command {
            Command::Run => app::run(&file.path, |_| ()).await,
            Command::Demo(demo) => demo.run().await,
            Command::Init => init::run(&file),
            Command::Check(check) => check.run(&file).await,
            Command::Test(test) => test.run(&file).await,
            Command::Diff(diff) => diff.run(),
            Command::Why(why) => why.run(&file).await,
            Command::Tail(tail) => tail.run(&file).await,
            Command::Explain(explain) => explain.run(&file).await,
            Command::Status(status) => status.run(&file).await,
            Command::Reload(remote) => reload::run(remote, &file).await,
            Command::Upgrade(remote) => upgrade::run(remote, &file).await,
            Command::Completions { shell } => completions::run(shell),
            Command::Token(token) => token.run(&file).await,
            Command::Key(key) => key.run(&file).await,
            Command::Usage(usage) => usage.run(&file).await,
            Command::Outbox(outbox) => outbox.run(&file).await,
            Command::Data(data) => data.run(&file).await,
            Command::Import(import) => import.run().await,
            Command::Schema(file) => schema::run(&file).await,
            Command::Plugin(plugin) => plugin.run(&file).await,
        }
    };
    let result = background::runtime().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(run);
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            match error.downcast_ref::<ConfigError>() {
                Some(located) => eprintln!("{located}"),
                None => eprintln!("error: {error:#}"),
            }
            ExitCode::FAILURE
        }
    }
}

/// As `println!`, but a closed pipe is no reason to panic.
fn print(text: impl std::fmt::Display) {
    use std::io::Write;
    let _ = writeln!(std::io::stdout(), "{text}");
}
