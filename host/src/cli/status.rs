//! `gatewright status`

use anyhow::Context;
use clap::Args;
use http::Method;

use super::remote::Remote;
use super::{ConfigFile, print};
use crate::admin::history::Reload;
use crate::admin::status;

#[derive(Args)]
pub(super) struct Status {
    #[command(flatten)]
    remote: Remote,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        const NOT_A_STATUS: &str = "the answer is not a gateway's status";
        let body = self.remote.find(file).await?.call(Method::GET, status::PATH).await?;
        if self.json {
            let status: serde_json::Value = serde_json::from_slice(&body).context(NOT_A_STATUS)?;
            print(format_args!("{status:#}"));
        } else {
            print_in_words(serde_json::from_slice(&body).context(NOT_A_STATUS)?);
        }
        Ok(())
    }
}

fn print_in_words(status: status::Status) {
    let status::Status { version, ready, routes, warnings, certificates, history } = status;
    print(format_args!("Gatewright {version} is {}", if ready { "ready" } else { "stopping" }));
    print(format_args!("Started: {}", history.started_at));
    print(format_args!("Generation: {}, loaded {}", history.generation, history.loaded_at));
    print(format_args!("Routes: {routes}"));
    let last_reload = match history.last_reload {
        None => "none".into(),
        Some(Reload { at, error: Some(error), .. }) => format!("failed at {at}: {error}"),
        Some(Reload { at, duration_ms, .. }) => format!("succeeded at {at}, in {duration_ms} ms"),
    };
    print(format_args!("Last reload: {last_reload}"));
    if !history.restart_needed.is_empty() {
        print(format_args!("Needs a restart: {}", history.restart_needed.join(", ")));
    }
    for status::Certificate { file, expires_at } in certificates {
        print(format_args!("Certificate: {file}, valid until {expires_at}"));
    }
    warnings.iter().for_each(|warning| print(format_args!("Warning: {warning}")));
}
