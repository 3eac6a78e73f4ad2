//! `key list` and `key show`.

use std::io;

use serde_json::{Value, json};

use super::write_out;
use crate::cli::print;
use crate::identity::api_keys::{ApiKeys, Moment, Record};

pub(super) async fn list(keys: &ApiKeys, json: bool) -> anyhow::Result<()> {
    let listed = if json { as_json(keys).await } else { as_table(keys).await };
    // A reader such as `head` has seen enough.
    let is_closed = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    listed.or_else(
        |error| if error.downcast_ref().is_some_and(is_closed) { Ok(()) } else { Err(error) },
    )
}

async fn as_json(keys: &ApiKeys) -> anyhow::Result<()> {
    let mut before = "[\n";
    keys.each_page(|page| {
        let lines: Vec<String> = page.iter().map(|it| json!(it.overview()).to_string()).collect();
        let before = std::mem::replace(&mut before, ",\n");
        write_out(&format!("{before}{}", lines.join(",\n")), "the list")
    })
    .await?;
    write_out(if before == "[\n" { "[]\n" } else { "\n]\n" }, "the list")
}

/// Columns fit the first page, so that a long list need not be held in memory.
async fn as_table(keys: &ApiKeys) -> anyhow::Result<()> {
    let (mut name_width, now) = (None, Moment::now());
    keys.each_page(|page| {
        let titles = ["NAME", "STATUS", "EXPIRES", "RATE", "SERVICES"].map(String::from);
        let titles = name_width.is_none().then_some(titles);
        let width = *name_width
            .get_or_insert_with(|| page.iter().map(|it| it.name.len()).fold(4, usize::max));
        let line = |[name, status, expires, rate, services]: [String; 5]| {
            format!("{name:width$}  {status:8}  {expires:20}  {rate:8}  {services}\n")
        };
        let rows = titles.into_iter().chain(page.iter().map(|record| cells(record, now)));
        write_out(&rows.map(line).collect::<String>(), "the list")
    })
    .await?;
    if name_width.is_none() {
        eprintln!("there are no keys; `gatewright key create NAME` makes one");
    }
    Ok(())
}

fn cells(record: &Record, now: Moment) -> [String; 5] {
    [
        record.name.clone(),
        record.status(now).into(),
        record.expires.map_or("never".into(), String::from),
        record
            .rate
            .clone()
            .or(record.plan.as_ref().map(|it| format!("plan:{it}")))
            .unwrap_or("-".into()),
        record.services.as_ref().map_or("*".into(), |names| names.join(",")),
    ]
}

pub(super) fn show(record: &Record, json: bool) {
    let facts = json!(record.overview());
    if json {
        return print(format_args!("{facts:#}"));
    }
    for (name, value) in facts.as_object().into_iter().flatten() {
        let text = match (name.as_str(), value) {
            ("services", Value::Null) => "*".into(),
            ("expires", Value::Null) => "never".into(),
            (_, Value::Null) => continue,
            (_, Value::String(text)) => text.clone(),
            // As JSON, which keeps control characters from the terminal.
            (_, other) => other.to_string(),
        };
        print(format_args!("{name:13} {text}"));
    }
}
