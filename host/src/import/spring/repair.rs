//! Loads the output, and comments out what the gateway refuses. It closes whatever that may have
//! guarded.

use std::path::Path;

use anyhow::{Result, bail};

use super::output::{Document, Entry, Part, Section, table};
use super::remark::Place;
use super::variables::Variables;
use crate::config::{Config, ConfigError};

/// Each costs a load of the whole file.
const MAX_REPAIRS: usize = 200;
/// These are refused on a route that has no upstream.
const UPSTREAM_KEYS: [&str; 5] = ["timeouts", "retry", "breaker", "fallback", "preserve-host"];

pub(super) async fn until_it_loads(
    document: &mut Document,
    variables: &Variables,
    load: impl AsyncFn(&Config) -> Result<(), ConfigError>,
) -> Result<()> {
    let sample = |name: &str| variables.sample(name);
    for _ in 0..=MAX_REPAIRS {
        let rendering = document.render(variables);
        let path = Path::new("gateway.toml");
        let loaded = match Config::parse(&rendering.text, path, &sample) {
            Ok(config) => load(&config).await,
            Err(error) => Err(error),
        };
        let Err(error) = loaded else { return Ok(()) };
        let owner = error.line().and_then(|line| *rendering.lines.get(line - 1)?);
        let section = owner.and_then(|(number, _)| document.sections_mut().nth(number));
        let (Some(section), Some((_, part))) = (section, owner) else {
            bail!("the gateway refuses the translation: {}", error.without_place());
        };
        let is_cors = section.header == "[cors]";
        repair(section, part, &error.without_place())?;
        // Without its policy, a request that Spring refused for its origin would be served.
        if let Some(defaults) = document.defaults.as_mut().filter(|_| is_cors) {
            defaults.is_closed = true;
        }
    }
    let first = document.remarks().into_iter().find(|it| it.to_string().contains(REFUSED));
    let first = first.map(|remark| remark.to_string()).unwrap_or_default();
    bail!(
        "the gateway refuses over {MAX_REPAIRS} values; mend them in Spring's files first\n{first}"
    )
}

const REFUSED: &str = "the gateway refuses this";

fn repair(section: &mut Section, part: Part, cause: &str) -> Result<()> {
    let remark = |place: &Place| place.todo(format!("{REFUSED}: {cause}"));
    let comment_out = |entry: &mut Entry| {
        entry.remarks.push(remark(&entry.place));
        entry.is_commented_out = true;
    };
    match (section.header.as_str(), part) {
        (_, Part::Filter(index)) => {
            comment_out(&mut section.filters[index]);
            section.is_closed = true;
        }
        ("[[routes]]", Part::Entry(index)) if section.entries[index].key != "id" => {
            let entry = &mut section.entries[index];
            comment_out(entry);
            let replacement = match entry.key {
                "match" => Some(("match", table!("path" => "/**"))),
                "upstream" | "redirect" | "respond" => Some(("respond", table!("status" => 503))),
                _ => None,
            };
            if let Some((key, value)) = replacement {
                let (value, remarks) = (Some(value.into()), Vec::new());
                let entry = Entry { key, value, remarks, is_commented_out: false, ..entry.clone() };
                section.entries.insert(index + 1, entry);
            }
            if !section.has("upstream") {
                let upstream_keys =
                    section.entries.iter_mut().filter(|it| UPSTREAM_KEYS.contains(&it.key));
                upstream_keys.for_each(|entry| entry.is_commented_out = true);
            }
            section.is_closed = true;
        }
        // An earlier route takes all its requests, as it did in Spring.
        ("[[routes]]", Part::Entry(_))
            if cause.contains("can never match") && !section.has("enabled") =>
        {
            let (value, remarks) = (Some(false.into()), vec![remark(&section.place)]);
            let entry = Entry { key: "enabled", value, remarks, ..section.entries[0].clone() };
            section.entries.insert(1, entry);
        }
        ("[[listeners]]", Part::Entry(index)) if section.entries[index].key == "tls" => {
            comment_out(&mut section.entries[index]);
            super::server::keep_to_loopback(section);
        }
        ("[server]" | "[defaults.upstream]", Part::Entry(index)) => {
            comment_out(&mut section.entries[index]);
        }
        ("[[routes]]" | "[[listeners]]" | "[defaults]", _) => {
            return Err(section.place.error(format!("{REFUSED}: {cause}")));
        }
        _ => {
            section.remarks.push(remark(&section.place));
            section.is_commented_out = true;
        }
    }
    Ok(())
}
