//! `gatewright usage`

use std::io;

use anyhow::Context;
use clap::Args;
use serde_json::json;

use super::{ConfigFile, print};
use crate::app::Storage;
use crate::gateway::usage::{ConsumerUsage, Month};
use crate::state::{DataDir, State};

#[derive(Args)]
pub(super) struct Usage {
    /// In UTC, such as 2030-01. Default: this one
    #[arg(long)]
    month: Option<Month>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print CSV that is safe to open in a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
}

impl Usage {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let config = file.load().await?;
        let folder = DataDir::of(&config);
        if config.redis.is_none() {
            folder.check_owner()?;
        }
        let state = State::from(Storage::of(&config, folder)?.open()?);
        let month = self.month.unwrap_or_else(Month::current);
        let consumers =
            month.usage(&state, None, usize::MAX).await.context("cannot read the usage")?;
        if self.json {
            print(format_args!(
                "{:#}",
                json!({ "month": month.to_string(), "consumers": consumers })
            ));
        } else if self.csv {
            write_csv(month, &consumers).context("cannot print the usage")?;
        } else if consumers.is_empty() {
            eprintln!("no consumer has made a request in {month}");
        } else {
            print_table(&consumers);
        }
        Ok(())
    }
}

fn print_table(consumers: &[ConsumerUsage]) {
    // A plugin may put anything in a name, and a terminal would act on control characters.
    let name = |it: &ConsumerUsage| it.consumer.replace(char::is_control, "\u{fffd}");
    let width = consumers.iter().map(|it| it.consumer.chars().count()).fold(8, usize::max);
    print(format_args!("{:width$}  {:>12}  {:>12}", "CONSUMER", "REQUESTS", "REFUSED"));
    for usage in consumers {
        print(format_args!(
            "{:width$}  {:>12}  {:>12}",
            name(usage),
            usage.requests,
            usage.refused
        ));
    }
}

fn write_csv(month: Month, consumers: &[ConsumerUsage]) -> csv::Result<()> {
    let mut out = csv::Writer::from_writer(io::stdout().lock());
    out.write_record(["consumer", "month", "requests", "refused"])?;
    for ConsumerUsage { consumer, requests, refused } in consumers {
        out.write_record([
            as_text(consumer),
            month.to_string(),
            requests.to_string(),
            refused.to_string(),
        ])?;
    }
    Ok(out.flush()?)
}

/// Puts an apostrophe wherever a spreadsheet would start a formula. Some split cells at semicolons or
/// tabs, and mind no quotes there.
fn as_text(name: &str) -> String {
    let guard = |cell: &str| {
        let start = cell.trim_start_matches(|it: char| it.is_whitespace() || it == '"');
        format!("{}{cell}", if start.starts_with(['=', '+', '-', '@']) { "'" } else { "" })
    };
    name.split_inclusive([';', '\t', '\r', '\n']).map(guard).collect()
}
