//! `gatewright outbox`. It works on the file, whether or not a gateway is running.

use std::io::{self, Write};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};

use super::config_file::own_data_dir;
use super::{ConfigFile, print};
use crate::outbox::{Entry, OutboxStore, Selection, State};

const PAGE: u32 = 1000;

#[derive(Subcommand)]
pub(super) enum Outbox {
    /// List the entries, oldest first
    List {
        #[arg(long)]
        state: Option<State>,
        #[arg(long, value_name = "NAME")]
        upstream: Option<String>,
        #[arg(long)]
        json: bool,
    },
    /// Show one entry, as JSON
    Show {
        id: String,
        /// Print the request's body in its place
        #[arg(long)]
        body: bool,
    },
    /// Have entries tried again at once
    Retry(Which),
    /// Delete entries, which are then never delivered
    Drop(Which),
}

#[derive(Args)]
pub(super) struct Which {
    #[arg(required_unless_present = "dead", conflicts_with_all = ["dead", "upstream"])]
    id: Option<String>,
    /// All that are dead
    #[arg(long)]
    dead: bool,
    /// With --dead: only those for this upstream
    #[arg(long, value_name = "NAME")]
    upstream: Option<String>,
}

impl Outbox {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let store = OutboxStore::new(&own_data_dir(&file.load().await?)?);
        match self {
            Self::List { state, upstream, json } => {
                list(&store, Selection { id: None, state, upstream }, json).await
            }
            Self::Show { id, body: true } => {
                let body = store.body(id.clone()).await?.with_context(|| unknown(&id))?;
                io::stdout().write_all(&body).context("cannot print the body")
            }
            Self::Show { id, body: false } => {
                let entry = store.list(Selection::one(&id), 0, 1).await?.pop();
                print(serde_json::to_string_pretty(&entry.with_context(|| unknown(&id))?)?);
                Ok(())
            }
            Self::Retry(which) => {
                which.report(store.retry(which.selection()).await?, "to be tried again")
            }
            Self::Drop(which) => which.report(store.remove(which.selection()).await?, "dropped"),
        }
    }
}

impl Which {
    fn selection(&self) -> Selection {
        self.id.as_deref().map_or_else(|| Selection::dead(self.upstream.clone()), Selection::one)
    }

    fn report(&self, count: usize, done: &str) -> anyhow::Result<()> {
        if let Some(id) = &self.id {
            ensure!(count > 0, unknown(id));
        }
        print(format_args!("{count} {done}"));
        Ok(())
    }
}

fn unknown(id: &str) -> String {
    format!(
        "the outbox has no entry {id:?}; it may have been delivered. See `gatewright outbox list`"
    )
}

async fn list(store: &OutboxStore, selection: Selection, json: bool) -> anyhow::Result<()> {
    let (mut after, mut is_first) = (0, true);
    loop {
        let page = store.list(selection.clone(), after, PAGE).await?;
        let Some(last) = page.last() else { break };
        after = last.position;
        for entry in &page {
            if json {
                let before = if is_first { '[' } else { ',' };
                print(format_args!("{before}{}", serde_json::to_string(entry)?));
            } else {
                if is_first {
                    print(format_args!("{:36}  STATE    {:20}  TRIES  REQUEST", "ID", "CREATED"));
                }
                print(line(entry));
            }
            is_first = false;
        }
    }
    match (json, is_first) {
        (true, is_empty) => print(if is_empty { "[]" } else { "]" }),
        (false, true) => eprintln!("there are no such entries"),
        (false, false) => {}
    }
    Ok(())
}

fn line(entry: &Entry) -> String {
    let Entry { id, state, created, tries, method, path, upstream, cause, .. } = entry;
    let cause = cause.as_ref().map(|cause| format!(": {cause}")).unwrap_or_default();
    // A client chose the path, and a terminal would obey what is in it.
    let request = format!("{method} {path} to {upstream}{cause}").replace(char::is_control, "?");
    format!("{id}  {:7}  {created}  {tries:5}  {request}", state.name())
}
