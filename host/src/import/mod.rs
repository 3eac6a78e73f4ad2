//! Spring Cloud Gateway's configuration in, gateway.toml out.
//!
//! `source` reads the files into one tree of properties. The translating modules look at that
//! through `setting`, which notes what was read, so that `unread` can report the rest. They fill an
//! `output::Document`, which `repair` loads and corrects until the gateway accepts it.

mod cors;
mod defaults;
mod definition;
mod discovery;
mod fallback;
mod filters;
mod java_guards;
mod java_regex;
mod management;
mod names;
pub(crate) mod openapi;
mod output;
mod predicates;
mod redis;
mod remark;
mod repair;
mod resilience;
mod routes;
mod security;
mod server;
mod setting;
mod source;
mod text;
mod unread;
mod upstreams;
mod variables;

use std::path::PathBuf;

use self::java_guards::JavaGuards;
use self::output::Document;
pub(crate) use self::remark::Remark;
use self::setting::{Reader, Setting};
use crate::config::{Config, ConfigError};

/// Where `source` puts the gateway's properties, whichever prefix they were written under.
const GATEWAY: &str = "spring.cloud.gateway";

pub(crate) struct Translation {
    pub(crate) toml: String,
    /// In the order of the files and their lines.
    pub(crate) remarks: Vec<Remark>,
    pub(crate) routes: usize,
    /// The routes that answer 503 until someone edits them.
    pub(crate) closed_routes: usize,
    /// Whether any code was found that could be searched for guards.
    pub(crate) has_sources: bool,
    /// The variables that have no default.
    pub(crate) required_variables: Vec<String>,
}

/// `load` must refuse what `gatewright check` refuses.
pub(crate) async fn spring(
    files: &[PathBuf],
    profiles: &[String],
    load: impl AsyncFn(&Config) -> Result<(), ConfigError>,
) -> anyhow::Result<Translation> {
    let properties = source::read(files, profiles)?;
    let reader = Reader::new(&properties.tree, properties.remarks);
    let java = JavaGuards::around(&properties.files)?;
    let has_sources = java.has_sources;
    let document = translate(reader.root(), java);
    // A failed reader finds no routes, so its error comes first.
    let (variables, mut document) = (reader.finish()?, document?);
    document.introduce(&properties.files, &properties.profiles);
    let toml = repair::until_it_loads(&mut document, &variables, load).await?;
    Ok(Translation {
        toml,
        remarks: document.remarks(),
        routes: document.routes.len(),
        closed_routes: document.closed_routes(),
        has_sources,
        required_variables: variables.required(),
    })
}

fn translate(root: Setting<'_>, java: JavaGuards) -> anyhow::Result<Document> {
    let mut document = Document { remarks: root.take_remarks(), ..Document::default() };
    let trusts_proxies = server::translate(root, &mut document);
    let mut security = security::translate(root, &mut document);
    security.add_untranslated(root, java);
    management::translate(root, &mut document);
    routes::translate(root, &security, trusts_proxies, &mut document)?;
    redis::translate(root, &mut document);
    unread::report(root);
    document.remarks.extend(root.take_remarks());
    Ok(document)
}
