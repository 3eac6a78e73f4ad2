//! `rewrite-path`: puts a prefix before the path, replaces it, or edits it with a regex.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::settings::nothing_to_do;
use super::strip_prefix;
use super::substitution::Substitution;
use crate::chain::Filter;
use crate::chain::template::{Template, rooted};
use crate::config::template::Part;
use crate::config::{ConfigError, Located, Settings};
use crate::exchange::headers::X_FORWARDED_PREFIX;
use crate::exchange::{self, Exchange, Failure, Kind, Side, Verdict};
use crate::matching::path;

/// Changes the path, by one of `prefix`, `template` and `regex`.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Keys {
    /// A template to put before the path.
    prefix: Option<Template>,
    /// The new path, such as /users/{id}.
    template: Option<Template>,
    /// What to replace.
    regex: Option<Located<String>>,
    /// With `regex`: what to put there. $1 and $name stand for groups.
    replacement: Option<Located<String>>,
}

enum RewritePath {
    Prefix(Template),
    Template(Template),
    Regex(Substitution),
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    const MODES: &str = "`prefix`, `template`, or `regex` with `replacement`";
    let Keys { prefix, template, regex, replacement } = settings.read()?;
    let filter = match (prefix, template, regex, replacement) {
        (Some(prefix), None, None, None) => {
            prefix.check_prefix()?;
            RewritePath::Prefix(prefix)
        }
        (None, Some(template), None, None) => {
            template.check_path()?;
            RewritePath::Template(template)
        }
        (None, None, Some(regex), Some(replacement)) => {
            if replacement.contains(['?', '#', ' ']) {
                let cause = "replacement: a path cannot hold `?`, `#` or a space";
                let fix = "percent-escape it; to edit the query, use the `query` filter";
                return Err(replacement.location.error(cause).with_fix(fix));
            }
            RewritePath::Regex(Substitution::new(&regex, &replacement)?)
        }
        (None, None, None, None) => return Err(nothing_to_do(settings, "rewrite-path", MODES)),
        _ => {
            let error = settings.location().error(format!("`rewrite-path` takes one of {MODES}"));
            return Err(error.with_fix("for several edits, make several entries"));
        }
    };
    Ok(Arc::new(filter))
}

impl Filter for RewritePath {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        // An unmatched request is not forwarded, and a missing capture must not turn its 404 into
        // another error.
        if exchange.facts.route.is_none() {
            return Ok(Verdict::Proceed);
        }
        let target = exchange.request.head.target.clone();
        let old = target.path();
        let new = match self {
            Self::Prefix(prefix) => prefix.path(exchange)?.trim_end_matches('/').to_owned() + old,
            Self::Template(template) => template.path(exchange)?,
            Self::Regex(substitution) => {
                // Also try the normalized path, or `/%61pi` would match the route but skip its
                // rewrite.
                let as_routes_see_it = || substitution.apply(path::normalize(old).as_bytes());
                let Some(new) = substitution.apply(old.as_bytes()).or_else(as_routes_see_it) else {
                    return Ok(Verdict::Proceed);
                };
                String::from_utf8(new).map_err(|_| bad_result("it splits a character".into()))?
            }
        };
        let new = rooted(&new);
        exchange.request.head.set_path(&new).map_err(bad_result)?;
        exchange.trail.note(exchange::Part::Other, "path");
        if let Some(stripped) = old.strip_suffix(&new).filter(|it| !it.is_empty()) {
            strip_prefix::announce(&mut exchange.request.head, stripped);
            exchange.trail.note_header(Side::Request, &X_FORWARDED_PREFIX);
        }
        Ok(Verdict::Proceed)
    }

    fn templates(&self) -> Vec<&Template> {
        match self {
            Self::Prefix(template) | Self::Template(template) => vec![template],
            Self::Regex(_) => Vec::new(),
        }
    }

    fn edits_path(&self) -> bool {
        true
    }

    fn replaces_whole(&self, path: &str) -> bool {
        match self {
            Self::Prefix(_) => false,
            Self::Template(it) => !it.parts.iter().any(|part| matches!(part, Part::Capture(_))),
            Self::Regex(substitution) => substitution.replaces_whole(path.as_bytes()),
        }
    }

    fn added_segments(&self) -> usize {
        match self {
            Self::Prefix(template) | Self::Template(template) => {
                template.sample().matches('/').count()
            }
            Self::Regex(substitution) => substitution.replacement().matches('/').count().max(1),
        }
    }
}

fn bad_result(cause: String) -> Failure {
    Failure::new(Kind::BadRequest, format!("the result of `rewrite-path` is refused: {cause}"))
}
