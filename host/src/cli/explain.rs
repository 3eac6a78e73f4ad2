//! `gatewright explain`

use clap::Args;
use clap::error::ErrorKind;

use super::{ConfigFile, print};
use crate::admin::explain::Sample;
use crate::app;
use crate::chain::{FilterPrediction, Prospect};
use crate::config::Draft;
use crate::gateway::{Explanation, Outcome, PassedOver, Share};

#[derive(Args)]
pub(super) struct Explain {
    #[command(flatten)]
    sample: Sample,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let Self { sample, json } = self;
        // Not left to clap, which would repeat the argument and any credential in it.
        let question = sample.question().unwrap_or_else(|cause| {
            clap::Error::raw(ErrorKind::InvalidValue, format!("{cause}\n")).exit()
        });
        let (config, snapshot) = file.current().await?;
        let draft = Draft { config, errors: Default::default() };
        let (_, generation) = app::dry_run(draft, &snapshot, true).await?;
        let explanation = generation.explain(question).map_err(anyhow::Error::msg)?;
        match json {
            true => print(serde_json::to_string_pretty(&explanation)?),
            false => print_in_words(&explanation),
        }
        Ok(())
    }
}

fn print_in_words(explanation: &Explanation) {
    let Explanation { route, passed_over, captures, filters, cors_headers, .. } = explanation;
    let routes =
        passed_over.iter().map(|PassedOver { route, reason }| format!("{route}: {reason}"));
    let unlisted = explanation.passed_over_count - passed_over.len();
    let more = (unlisted > 0).then(|| format!("and {unlisted} more; --all lists them"));
    section("Passed over", routes.chain(more));
    print(format_args!("Route: {}", route.as_deref().unwrap_or("none")));
    section("Captures", captures.iter().map(|(name, value)| format!("{name} = {value}")));
    section("Filters", filters.iter().map(filter_in_words));
    let cors_headers = cors_headers.iter().flatten();
    section("CORS headers", cors_headers.map(|(name, value)| format!("{name}: {value}")));
    print(format_args!("Outcome: {}", outcome_in_words(&explanation.outcome)));
}

fn section(title: &str, lines: impl Iterator<Item = String>) {
    for (index, line) in lines.enumerate() {
        if index == 0 {
            print(format_args!("{title}:"));
        }
        print(format_args!("  {line}"));
    }
}

fn filter_in_words(FilterPrediction { id, name, prospect, reason }: &FilterPrediction) -> String {
    let name = if id == name { String::new() } else { format!(" ({name})") };
    let prospect = match prospect {
        Prospect::Runs => "runs",
        Prospect::Skipped => "is skipped",
        Prospect::Depends => "may run",
        Prospect::Refuses => "refuses the request",
        Prospect::NotReached => "is not reached",
    };
    let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{id}{name} {prospect}{reason}")
}

fn outcome_in_words(outcome: &Outcome) -> String {
    match outcome {
        Outcome::Forward { upstreams, path } => {
            let share = |Share { name, weight }: &Share| match upstreams.len() {
                1 => name.clone(),
                _ => format!("{name} (weight {weight})"),
            };
            let names: Vec<_> = upstreams.iter().map(share).collect();
            let path = path.as_deref().unwrap_or("a path that depends on an attribute");
            format!("forwarded to {} as {path}", names.join(" or "))
        }
        Outcome::Files { root, path } => {
            let path = path.as_deref().unwrap_or("a path that depends on an attribute");
            format!("looked up in the folder {root} as {path}")
        }
        Outcome::Respond { status } => format!("answered by the gateway with {status}"),
        Outcome::Redirect { status, location } => {
            let location = location.as_deref().unwrap_or("a URL that depends on an attribute");
            format!("redirected with {status} to {location}")
        }
        Outcome::Preflight { status } => format!("a preflight, allowed with {status}"),
        Outcome::Refuse { status, reason } => format!("refused with {status}: {reason}"),
    }
}
