//! `gatewright key`

mod listing;
mod settings;

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use clap::Subcommand;

use self::settings::KeySettings;
use super::{ConfigFile, print};
use crate::app::Storage;
use crate::config::plan::Plans;
use crate::identity::api_keys::{Action, ApiKeys, Import, Imported, Issued, Moment};
use crate::state::DataDir;

#[derive(Subcommand)]
pub(super) enum Key {
    /// Make a key, and print it this once
    Create {
        /// The consumer's name
        name: String,
        #[command(flatten)]
        settings: KeySettings,
        /// The key does not pass until it is approved
        #[arg(long)]
        pending: bool,
    },
    /// List the keys by name
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show all that is known of a key
    Show {
        name: String,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change a key's services, expiry, rate, plan or metadata
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true)
        .args(["services", "expires", "rate", "burst", "plan", "metadata"]))]
    Update {
        name: String,
        #[command(flatten)]
        settings: KeySettings,
    },
    /// Let a pending key pass
    Approve { name: String },
    /// Undo `disable`
    Enable { name: String },
    /// Refuse a key until it is enabled again
    Disable { name: String },
    /// Make a new key under the same name and terms, and print it this once
    Rotate {
        name: String,
        /// How long the old key still passes; 0s ends it now
        #[arg(long, value_name = "TIME", default_value = ApiKeys::DEFAULT_OVERLAP, value_parser = overlap)]
        overlap: Duration,
    },
    /// Refuse a key for good, and keep its record
    Revoke { name: String },
    /// Remove a key, and free its name
    Delete { name: String },
    /// Print all keys as JSON, with their hashes
    Export,
    /// Add the keys of an export, or existing keys from JSON or CSV
    Import {
        /// The file, or - for standard input
        #[arg(value_name = "FILE")]
        source: PathBuf,
    },
    /// After Redis has lost something: go on with the keys that are left, and name the others
    Repair,
}

fn overlap(text: &str) -> Result<Duration, String> {
    gatewright_rules::units::duration(if text == "0" { "0s" } else { text })
}

impl Key {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let config = file.load().await?;
        let folder = DataDir::of(&config);
        let storage = Storage::of(&config, folder.clone())?;
        // With Redis, an operator needs no access to the gateway's folder.
        if config.redis.is_none() || !folder.is_forbidden() {
            folder.check_owner()?;
            // These take no access away, and may be needed to move the keys.
            if !matches!(self, Self::Import { .. } | Self::Repair) {
                storage.check_keys_are_here().await?;
            }
        }
        let adds_keys = matches!(self, Self::Create { .. } | Self::Import { .. });
        let only_reads = matches!(self, Self::List { .. } | Self::Show { .. } | Self::Export);
        let keys = ApiKeys::new(&storage.open()?);
        self.run_on(&keys, &config.plans).await?;
        if !only_reads && let Some(risk) = keys.restart_risk().await {
            eprintln!("warning: {risk}");
        }
        if adds_keys && let Err(cause) = storage.record_first_place() {
            eprintln!("warning: {cause}");
        }
        Ok(())
    }

    async fn run_on(self, keys: &ApiKeys, plans: &Plans) -> anyhow::Result<()> {
        let changed = match self {
            Self::Create { name, settings, pending } => {
                let mut fields = settings.into_fields(plans)?;
                fields.insert("approved".into(), (!pending).into());
                return print_issued(&keys.create(&name, &fields).await?);
            }
            Self::Rotate { name, overlap } => {
                return print_issued(&keys.rotate(&name, overlap).await?);
            }
            Self::List { json } => return listing::list(keys, json).await,
            Self::Show { name, json } => {
                listing::show(&keys.show(&name).await?, json);
                return Ok(());
            }
            Self::Delete { name } => {
                keys.delete(&name).await?;
                print(format_args!("{name} is deleted"));
                return Ok(());
            }
            Self::Export => return keys.export(|text| write_out(text, "the export")).await,
            Self::Import { source } => return import(keys, plans, &source).await,
            Self::Repair => {
                keys.repair().await?.iter().for_each(|name| print(format_args!("{name} is lost")));
                print("the keys that are left are in order; import an export to get others back");
                return Ok(());
            }
            Self::Update { name, settings } => {
                keys.update(&name, &settings.into_fields(plans)?).await
            }
            Self::Approve { name } => keys.act(&name, Action::Approve).await,
            Self::Enable { name } => keys.act(&name, Action::Enable).await,
            Self::Disable { name } => keys.act(&name, Action::Disable).await,
            Self::Revoke { name } => keys.act(&name, Action::Revoke).await,
        }?;
        print(format_args!("{} is {}", changed.name, changed.status(Moment::now())));
        Ok(())
    }
}

/// The key alone goes to stdout, for `KEY=$(gatewright key create …)`.
fn print_issued(Issued { key, record }: &Issued) -> anyhow::Result<()> {
    write_out(&format!("{key}\n"), "the new key, which is stored; rotate it to get another")?;
    let (name, now) = (&record.name, Moment::now());
    eprintln!("{name} is {}; its key cannot be shown again", record.status(now));
    if let Some(end) = record.overlap(now) {
        eprintln!("the old key passes until {end}");
    }
    Ok(())
}

/// For output whose loss must not look like success.
fn write_out(text: &str, what: &str) -> anyhow::Result<()> {
    io::stdout().write_all(text.as_bytes()).with_context(|| format!("cannot print {what}"))
}

async fn import(keys: &ApiKeys, plans: &Plans, source: &Path) -> anyhow::Result<()> {
    let mut bytes = Vec::new();
    let read = match source.as_os_str() == "-" {
        true => io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(source).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.with_context(|| format!("cannot read {}", source.display()))?;
    let done = async {
        let import = Import::parse(&bytes)?;
        import.check_plans(plans)?;
        keys.import(&import).await
    }
    .await;
    let Imported { imported, unchanged } =
        done.with_context(|| format!("cannot import {}", source.display()))?;
    print(format_args!("{imported} imported, {unchanged} there already and left unchanged"));
    Ok(())
}
