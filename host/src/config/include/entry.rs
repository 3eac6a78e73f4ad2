//! One entry of `include`, and the documents that it names.

use std::path::Path;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::node::Node;
use crate::config::origin::{self, Origin};
use crate::config::{ConfigError, Errors, Located, glob, inputs};

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(in crate::config) struct Include {
    /// A file, a pattern or a URL. Required.
    pub(super) path: Located<String>,
    /// Its routes must match a path at or below one of these.
    pub(super) path_prefix: Option<Located<Vec<Located<String>>>>,
}

impl Include {
    pub(super) fn all_in(document: &Node, errors: &mut Errors) -> Vec<Self> {
        let entries = document.get("include").map(|it| it.value.as_list()).unwrap_or_default();
        let read = entries.iter().map(|node| Self::read(node).map_err(|it| it.or_under("include")));
        read.filter_map(|include| errors.check_part("include", "", include)).collect()
    }

    fn read(node: &Node) -> Result<Self, ConfigError> {
        let include = match node.is_table() {
            true => node.read()?,
            false => Self { path: node.read()?, path_prefix: None },
        };
        if include.path.trim().is_empty() {
            return Err(include.path.location.error("the path is empty"));
        }
        let Some(prefixes) = &include.path_prefix else { return Ok(include) };
        let is_plain = |it: &str| it.starts_with('/') && !it.contains(['*', '?', '{']);
        if prefixes.is_empty() || !prefixes.iter().all(|prefix| is_plain(prefix)) {
            let error = prefixes.location.error("expected the start of a path, without wildcards");
            return Err(error.with_fix("write it like \"/api/orders\""));
        }
        Ok(include)
    }

    pub(super) fn is_pattern(&self) -> bool {
        // In a URL, a query starts at the question mark.
        match self.origin().url() {
            Some(_) => self.path.split('?').next().is_some_and(|path| path.contains('*')),
            None => glob::is_pattern(Path::new(self.path.as_str())),
        }
    }

    /// The documents, in order.
    pub(super) fn targets(&self) -> Result<Vec<Origin>, ConfigError> {
        if let Some(base) = self.origin().url() {
            return Ok(vec![self.remote_target(base)?]);
        }
        if origin::is_url(&self.path) {
            let fix = "include a file, or put the whole configuration on the server and use -c URL";
            return Err(self.error("a local file cannot include a URL").with_fix(fix));
        }
        if self.is_pattern() && self.path.contains(['[', '{']) {
            let error = self.error("a pattern knows only *, ** and ?");
            return Err(error.with_fix("give each alternative an entry of its own"));
        }
        let path = self.origin().folder().join(self.path.as_str());
        inputs::note(&path);
        let files = match self.is_pattern() {
            true => glob::expand(&path).map_err(|cause| self.error(cause))?,
            false => vec![path],
        };
        // A match that is not read, being included already, must not look like a new one.
        files.iter().for_each(|path| inputs::note(path));
        Ok(files.iter().map(|path| path.as_path().into()).collect())
    }

    fn remote_target(&self, base: &reqwest::Url) -> Result<Origin, ConfigError> {
        if self.is_pattern() {
            let error = self.error("a server cannot be asked which files match a pattern");
            return Err(error.with_fix("name each file"));
        }
        let url = origin::resolve(base, &self.path).map_err(|cause| self.error(cause))?;
        if url.origin() != base.origin() {
            let error = self.error("an included document must be on the same server");
            return Err(error.with_fix("give its path, relative to this document"));
        }
        Ok(Origin::remote(url, self.origin().folder().to_owned()))
    }

    fn origin(&self) -> &Origin {
        self.path.location.origin()
    }

    pub(super) fn error(&self, cause: impl std::fmt::Display) -> ConfigError {
        self.path.location.error(cause).or_under("include")
    }

    /// Refuses a route that could match outside `path-prefix`.
    pub(super) fn check_route(&self, route: &Node) -> Result<(), ConfigError> {
        let Some(prefixes) = &self.path_prefix else { return Ok(()) };
        // A route without `match` is refused later, with better words.
        let Some(condition) = route.get("match").map(|it| &it.value) else { return Ok(()) };
        let is_inside = |path: &Node| {
            let path = path.read::<String>().unwrap_or_default();
            let rests = prefixes.iter().map(|it| path.strip_prefix(it.trim_end_matches('/')));
            rests.flatten().any(|rest| rest.is_empty() || rest.starts_with('/'))
        };
        let outside = match condition.get("path") {
            Some(paths) => paths.value.as_list().iter().find(|path| !is_inside(path)),
            None => Some(condition),
        };
        let Some(outside) = outside else { return Ok(()) };
        let shown: Vec<String> = prefixes.iter().map(|it| it.location.shown(it)).collect();
        let cause = format!("the routes of this file must stay under {}", shown.join(" or "));
        let fix = format!("match a path there, or widen path-prefix at {}", prefixes.location);
        Err(outside.error(cause).with_fix(fix))
    }
}
