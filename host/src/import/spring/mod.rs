//! A Spring Cloud Gateway in, gateway.toml out.
//!
//! `project` finds the files, `source` reads those with properties into one tree, and `java` reads the
//! code. The translating modules look at properties through `setting`, which notes what was read, so
//! that `unread` can report the rest. They fill an `output::Document`, which `repair` loads and
//! corrects until the gateway accepts it. Whatever is not understood closes the routes that it covers.

mod cors;
mod defaults;
mod definition;
mod discovery;
mod fallback;
mod filters;
mod java;
mod java_regex;
mod locator;
mod management;
mod names;
mod output;
mod predicates;
mod project;
mod redis;
mod remark;
mod repair;
mod replacements;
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

use std::path::{Path, PathBuf};

use self::java::Application;
use self::output::Document;
use self::project::Project;
pub(crate) use self::remark::{Remark, one_line};
use self::replacements::Replacements;
pub(crate) use self::replacements::{Scaffold, is_list};
use self::security::Security;
use self::setting::{Reader, Setting};
use crate::config::{Config, ConfigError};

/// Where `source` puts the gateway's properties, whichever prefix they were written under.
const GATEWAY: &str = "spring.cloud.gateway";
pub(crate) const NO_JAVA: &str = "Java was not seen: no src/main is above these files. Routes, \
    guards and CORS that are in code are missing here. To have them, name the module's folder.";

pub(crate) struct Translation {
    pub(crate) toml: String,
    /// In the order of the files and their lines.
    pub(crate) remarks: Vec<Remark>,
    pub(crate) routes: usize,
    /// The routes that answer 503 until someone edits them.
    pub(crate) closed_routes: usize,
    pub(crate) has_sources: bool,
    /// The variables that have no default.
    pub(crate) required_variables: Vec<String>,
    pub(crate) scaffolds: Vec<Scaffold>,
}

/// What the translation of a route draws on.
#[derive(Clone, Copy)]
struct Context<'a> {
    root: Setting<'a>,
    project: &'a Project,
    java: &'a Application,
    security: &'a Security,
    replacements: &'a Replacements<'a>,
    trusts_proxies: bool,
}

/// `load` must refuse what `gatewright check` refuses.
pub(crate) async fn translate(
    paths: &[PathBuf],
    profiles: &[String],
    scaffold_in: Option<&Path>,
    load: impl AsyncFn(&Config) -> Result<(), ConfigError>,
) -> anyhow::Result<Translation> {
    let project = Project::find(paths)?;
    let properties = source::read(&project, profiles)?;
    let reader = Reader::new(&properties.tree, properties.remarks);
    let root = reader.root();
    let mut java = java::read(&project, root, &properties.profiles);
    java.unknown_guards.extend(properties.missing);

    let mut document = Document { remarks: root.take_remarks(), ..Document::default() };
    let trusts_proxies = server::translate(root, &mut document);
    let replacements = &Replacements::new(&java.custom, scaffold_in, root, &mut document.tables);
    let security = &security::translate(root, &project, &java, replacements, &mut document);
    management::translate(root, &project, &mut document);
    let context =
        Context { root, project: &project, java: &java, security, replacements, trusts_proxies };
    let found_routes = routes::translate(context, &mut document);
    redis::translate(root, &project, &mut document);
    unread::report(root);
    document.remarks.extend(root.take_remarks());
    // A failed reader finds no routes, so its error comes first.
    let (variables, ()) = (reader.finish()?, found_routes?);

    let has_sources = project.module.is_some();
    document.introduce(project.module.iter().chain(&properties.files), &properties.profiles);
    if !has_sources {
        document.introduction += &format!(". {NO_JAVA}");
    }
    repair::until_it_loads(&mut document, &variables, load).await?;
    document.turn_on_scaffolds();
    let toml = document.render(&variables).text;
    let in_use = |name: &String| {
        let mut lines = toml.lines().filter(|line| !line.trim_start().starts_with('#'));
        lines.any(|line| line.contains(&format!("${{{name}}}")))
    };
    Ok(Translation {
        remarks: document.remarks(),
        routes: document.routes.len(),
        closed_routes: document.closed_routes(),
        has_sources,
        required_variables: variables.required().into_iter().filter(in_use).collect(),
        scaffolds: replacements.scaffolds(),
        toml,
    })
}
