//! `include`: one configuration out of many documents.

mod entry;
mod merge;

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;

pub(super) use self::entry::Include;
use super::document::check_version;
use super::file::{self, MAX_DOCUMENT_BYTES};
use super::node::Node;
use super::variables::{Lookup, MAX_EXPANDED_BYTES};
use super::{ConfigError, Errors, Origin, Size, environment};

/// The main one among them.
pub(crate) const MAX_DOCUMENTS: usize = 1000;
const MAX_NESTING: usize = 8;

/// What a server gave for a configuration: each document's text, by its URL.
pub(crate) type Documents = BTreeMap<String, String>;

/// The documents that this one on a server includes, as far as that can be told. What is wrong
/// with it is reported when it is loaded.
pub(crate) fn included_by(text: &str, origin: &Origin) -> Vec<Origin> {
    let part = Node::parse_part(text, origin, &environment, |keys| keys[0] == "include");
    let includes = part.map(|(part, _)| Include::all_in(&part, &mut Errors::default()));
    includes.iter().flatten().flat_map(|it| it.targets().unwrap_or_default()).collect()
}

/// `main`, with all that it includes. Its own routes come first, then each included document's.
/// Fails only if a limit on all the files together is passed. Other errors go to `errors`.
pub(super) fn resolve(
    main: Node,
    fetched: &Documents,
    variables: Lookup<'_>,
    errors: &mut Errors,
) -> Result<Node, ConfigError> {
    if main.get("include").is_none() {
        return Ok(main);
    }
    let identity = identity(main.location.origin());
    let mut reader = Reader {
        fetched,
        variables,
        errors,
        included: Vec::new(),
        seen: [identity.clone()].into(),
        stack: vec![(identity, main.location.origin().clone())],
        text_bytes: main.location.source.text.len(),
        expanded_bytes: expanded_bytes(&main),
    };
    reader.follow(&main)?;
    Ok(merge::merged(&main, &reader.included, reader.errors))
}

struct Reader<'a> {
    fetched: &'a Documents,
    variables: Lookup<'a>,
    errors: &'a mut Errors,
    included: Vec<Node>,
    seen: HashSet<PathBuf>,
    /// The documents whose includes are being followed, outermost first.
    stack: Vec<(PathBuf, Origin)>,
    text_bytes: usize,
    expanded_bytes: usize,
}

impl Reader<'_> {
    fn follow(&mut self, document: &Node) -> Result<(), ConfigError> {
        let includes = Include::all_in(document, self.errors);
        let targets = includes.iter().map(|it| self.errors.check_part("include", "", it.targets()));
        let targets: Vec<Vec<Origin>> = targets.map(Option::unwrap_or_default).collect();
        // A file that is named takes its place from that entry, and not from a pattern before it.
        let named = includes.iter().zip(&targets).filter(|(include, _)| !include.is_pattern());
        let named: HashSet<PathBuf> = named.flat_map(|(_, it)| it).map(identity).collect();
        for (include, origins) in includes.iter().zip(targets) {
            let start = self.included.len();
            for origin in origins {
                let identity = identity(&origin);
                let is_open = self.stack.iter().any(|(open, _)| *open == identity);
                match (include.is_pattern(), is_open) {
                    (true, _) if is_open || named.contains(&identity) => {}
                    (_, true) => self.errors.add(self.cycle(include, &identity, &origin)),
                    _ => self.add(include, identity, origin)?,
                }
            }
            let routes = self.included[start..].iter().filter_map(|it| it.get("routes"));
            for route in routes.flat_map(|it| it.value.as_list()) {
                self.errors.check(include.check_route(route));
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        include: &Include,
        identity: PathBuf,
        origin: Origin,
    ) -> Result<(), ConfigError> {
        if !self.seen.insert(identity.clone()) {
            if include.path_prefix.is_some() {
                let cause = format!("{origin} is included already, so path-prefix would not hold");
                self.errors.add(include.error(cause).with_fix("include it only here"));
            }
            return Ok(());
        }
        if self.seen.len() > MAX_DOCUMENTS {
            return Err(include.error(format!("there are more than {MAX_DOCUMENTS} files in all")));
        }
        if self.stack.len() > MAX_NESTING {
            return Err(include.error(format!("files are nested more than {MAX_NESTING} deep")));
        }
        let document = self.read(include, &origin);
        let totals = [
            ("the files hold", self.text_bytes, MAX_DOCUMENT_BYTES),
            ("references expand to", self.expanded_bytes, MAX_EXPANDED_BYTES),
        ];
        if let Some((what, _, limit)) = totals.into_iter().find(|(_, bytes, limit)| bytes > limit) {
            let limit = Size(limit as u64);
            return Err(include.error(format!("with {origin}, {what} more than {limit} in all")));
        }
        let Some(document) = self.errors.check_part("include", "", document) else { return Ok(()) };
        self.included.push(document.clone());
        self.stack.push((identity, origin));
        self.follow(&document)?;
        self.stack.pop();
        Ok(())
    }

    fn read(&mut self, include: &Include, origin: &Origin) -> Result<Node, ConfigError> {
        let text = match origin.url() {
            Some(url) => self.fetched.get(url.as_str()).cloned().ok_or_else(|| {
                include.error(format!("{origin} is not among the documents that were fetched"))
            })?,
            None => {
                let bytes = file::read_regular(origin.name(), MAX_DOCUMENT_BYTES)
                    .map_err(|cause| include.error(format!("cannot read {origin}: {cause}")))?;
                file::decode_document(&bytes, origin.name())?
            }
        };
        self.text_bytes += text.len();
        let document = Node::parse(&text, origin, self.variables, self.errors)?;
        self.expanded_bytes += expanded_bytes(&document);
        check_version(&document)?;
        merge::check_keys(&document, self.errors);
        Ok(document)
    }

    fn cycle(&self, include: &Include, identity: &PathBuf, origin: &Origin) -> ConfigError {
        let cycle = self.stack.iter().skip_while(|(open, _)| open != identity).map(|it| &it.1);
        let cycle: Vec<String> = cycle.chain([origin]).map(Origin::to_string).collect();
        let error = include.error(format!("a file includes itself: {}", cycle.join(" -> ")));
        error.with_fix("remove this entry: every file can use what another defines")
    }
}

/// The same for every way to name a document.
fn identity(origin: &Origin) -> PathBuf {
    match origin.url() {
        Some(url) => url.as_str().into(),
        None => origin.name().canonicalize().unwrap_or_else(|_| origin.name().to_owned()),
    }
}

fn expanded_bytes(document: &Node) -> usize {
    document.location.hidden().iter().map(|hidden| hidden.value.len()).sum()
}
