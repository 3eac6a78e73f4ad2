//! A `regex` with its `replacement`.

use crate::config::{ConfigError, Located};
use crate::matching::Regex;

pub(super) struct Substitution {
    regex: Regex,
    replacement: String,
}

impl Substitution {
    pub(super) fn new(
        regex: &Located<String>,
        replacement: &Located<String>,
    ) -> Result<Self, ConfigError> {
        if regex.is_empty() {
            return Err(regex.location.error("regex: must not be empty"));
        }
        let compiled = Regex::for_bytes(regex)
            .map_err(|cause| regex.location.error(format!("regex: {cause}")))?;
        // Check group references now, because an unknown group would silently expand to nothing.
        let named = groups_named_in(replacement);
        if let Some(unknown) = named.into_iter().find(|group| !compiled.has_group(group)) {
            let which = replacement.location.quote_part(unknown);
            let cause = format!("replacement: the regex has no group {which}");
            let fix = "write `$1` or `$name`, `$${1}` if a letter, a digit or `_` follows, \
                       and `$$` for a dollar sign";
            return Err(replacement.location.error(cause).with_fix(fix));
        }
        if replacement.contains(char::is_control) {
            return Err(replacement.location.error("replacement: must be text on one line"));
        }
        Ok(Self { regex: compiled, replacement: replacement.value.clone() })
    }

    pub(super) fn replacement(&self) -> &str {
        &self.replacement
    }

    /// Whether the whole text is replaced, with no part of it copied to the result.
    pub(super) fn replaces_whole(&self, text: &[u8]) -> bool {
        self.regex.first_match_is_whole(text) && groups_named_in(&self.replacement).is_empty()
    }

    /// The text with every match replaced, if there is one.
    pub(super) fn apply(&self, text: &[u8]) -> Option<Vec<u8>> {
        self.regex.replace_all(text, &self.replacement)
    }
}

fn groups_named_in(replacement: &str) -> Vec<&str> {
    let mut groups = Vec::new();
    let mut rest = replacement;
    while let Some((_, after)) = rest.split_once('$') {
        if let Some(after_dollar) = after.strip_prefix('$') {
            rest = after_dollar;
            continue;
        }
        let end = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let braced = after.strip_prefix('{').and_then(|it| it.split_once('}'));
        let (group, after_group) = braced.unwrap_or(after.split_at(end.unwrap_or(after.len())));
        groups.extend(Some(group).filter(|group| !group.is_empty()));
        rest = after_group;
    }
    groups
}
