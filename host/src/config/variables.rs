//! Expands `${NAME}`, `${NAME:-default}` and `${file:path}` inside a string.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use super::secrets::Hidden;
use super::units::MIB;
use super::{ConfigError, Size, file};

const MAX_FILE_BYTES: usize = 16 * MIB;
/// For all references together, since a large value can be referred to many times.
pub(super) const MAX_EXPANDED_BYTES: usize = 64 * MIB;
const SYNTAX: &str = "write ${NAME}, ${NAME:-default} or ${file:path}; $${ gives a literal ${";

/// Gives the value of a variable, such as `config::environment`. Before a reference is refused for want of
/// its variable or file, this is also asked about the whole `${…}`, so that it can give a stand-in.
pub(super) type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

pub(super) struct Variables<'a> {
    lookup: Lookup<'a>,
    folder: &'a Path,
    /// Each file is read once, so that all references to it agree.
    files: HashMap<String, Arc<str>>,
    expanded_bytes: usize,
}

#[derive(Default)]
pub(super) struct Expansion {
    pub(super) text: String,
    pub(super) has_references: bool,
    pub(super) hidden: Vec<Hidden>,
}

impl<'a> Variables<'a> {
    pub(super) fn new(lookup: Lookup<'a>, folder: &'a Path) -> Self {
        Self { lookup, folder, files: HashMap::new(), expanded_bytes: 0 }
    }

    pub(super) fn expand(&mut self, written: &str) -> Result<Expansion, ConfigError> {
        let mut expansion = Expansion::default();
        let mut rest = written;
        while let Some((before, after)) = rest.split_once("${") {
            expansion.text.push_str(before);
            if before.ends_with('$') {
                expansion.text.push('{');
                rest = after;
                continue;
            }
            let (reference, after) = after
                .split_once('}')
                .ok_or_else(|| ConfigError::new("${ has no closing }").with_fix(SYNTAX))?;
            self.substitute(reference, &mut expansion)?;
            expansion.has_references = true;
            rest = after;
        }
        expansion.text.push_str(rest);
        Ok(expansion)
    }

    fn substitute(
        &mut self,
        reference: &str,
        expansion: &mut Expansion,
    ) -> Result<(), ConfigError> {
        if reference.contains("${") {
            let error = ConfigError::new("a reference cannot hold another reference");
            return Err(error.with_fix(SYNTAX));
        }
        let (name, value) = if let Some(path) = reference.strip_prefix("file:") {
            (reference, self.file(path).or_else(|error| self.stand_in(reference).ok_or(error))?)
        } else if let Some((name, default)) = reference.split_once(":-") {
            let Some(value) = self.variable(name)?.filter(|value| !value.is_empty()) else {
                expansion.text.push_str(default);
                return Ok(());
            };
            (name, value)
        } else {
            (
                reference,
                self.variable(reference)?
                    .or_else(|| self.stand_in(reference))
                    .ok_or_else(|| unset(reference))?,
            )
        };
        self.expanded_bytes += value.len();
        if self.expanded_bytes > MAX_EXPANDED_BYTES {
            let limit = Size(MAX_EXPANDED_BYTES as u64);
            let error = ConfigError::new(format!("references expand to more than {limit} in all"));
            return Err(
                error.with_fix("put a filter with large settings in a chain, and share that")
            );
        }
        expansion.text.push_str(&value);
        expansion.hidden.push(Hidden { value, placeholder: format!("${{{name}}}").into() });
        Ok(())
    }

    fn stand_in(&self, reference: &str) -> Option<Arc<str>> {
        (self.lookup)(&format!("${{{reference}}}")).map(Arc::from)
    }

    fn variable(&self, name: &str) -> Result<Option<Arc<str>>, ConfigError> {
        let is_valid = name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_valid {
            let cause = "a variable's name has only letters, digits and \"_\", and no digit first";
            return Err(ConfigError::new(cause).with_fix(SYNTAX));
        }
        Ok((self.lookup)(name).map(Arc::from))
    }

    fn file(&mut self, written: &str) -> Result<Arc<str>, ConfigError> {
        if let Some(text) = self.files.get(written) {
            return Ok(Arc::clone(text));
        }
        if written.is_empty() {
            return Err(ConfigError::new("${file:} names no file").with_fix(SYNTAX));
        }
        let path = self.folder.join(written);
        let text =
            file::read_regular(&path, MAX_FILE_BYTES).and_then(file::text).map_err(|cause| {
                ConfigError::new(format!("cannot read {}: {cause}", path.display()))
            })?;
        let text: Arc<str> = text.trim_end_matches(['\r', '\n']).into();
        self.files.insert(written.to_owned(), Arc::clone(&text));
        Ok(text)
    }
}

fn unset(name: &str) -> ConfigError {
    ConfigError::new(format!("the variable {name} is not set"))
        .with_fix(format!("set it, or give a default: ${{{name}:-VALUE}}"))
}
