//! Finds the path templates that a request's path fits.

use std::collections::HashMap;

/// A tree with a level for each segment.
pub(crate) struct Paths<T> {
    here: Vec<T>,
    literal: HashMap<String, Self>,
    /// By the texts around their parameters. `{name}.json` has `["", ".json"]`, and is before `{name}`.
    templated: Vec<(Vec<String>, Self)>,
}

/// What is at a template, and the values of its parameters in their order.
pub(crate) type Match<'a, T> = (&'a [T], Vec<String>);

impl<T> Default for Paths<T> {
    fn default() -> Self {
        Self { here: Vec::new(), literal: HashMap::new(), templated: Vec::new() }
    }
}

/// The names of a template's parameters, in their order.
pub(crate) fn parameter_names(template: &str) -> Vec<String> {
    template.split(['{', '}']).skip(1).step_by(2).map(String::from).collect()
}

pub(crate) fn decode(text: &str) -> String {
    percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl<T> Paths<T> {
    pub(crate) fn insert(&mut self, template: &str, item: T) {
        let leaf = template.split('/').skip(1).fold(self, |tree, segment| {
            let mut texts = Vec::from_iter(segment.split(['{', '}']).step_by(2).map(decode));
            if texts.len() == 1 {
                return tree.literal.entry(texts.remove(0)).or_default();
            }
            let at =
                tree.templated.iter().position(|(known, _)| *known == texts).unwrap_or_else(|| {
                    let length = texts.concat().len();
                    let at =
                        tree.templated.partition_point(|(known, _)| known.concat().len() >= length);
                    tree.templated.insert(at, (texts, Self::default()));
                    at
                });
            &mut tree.templated[at].1
        });
        leaf.here.push(item);
    }

    /// The most specific is first.
    pub(crate) fn find(&self, path: &str) -> Vec<Match<'_, T>> {
        let (segments, mut found) =
            (Vec::from_iter(path.split('/').skip(1).map(decode)), Vec::new());
        self.descend(&segments, &[], &mut found);
        found
    }

    fn descend<'a>(&'a self, segments: &[String], values: &[&str], found: &mut Vec<Match<'a, T>>) {
        let Some((segment, rest)) = segments.split_first() else {
            let values = values.iter().map(|it| (*it).to_owned()).collect();
            return found.extend((!self.here.is_empty()).then_some((&self.here[..], values)));
        };
        if let Some(tree) = self.literal.get(segment) {
            tree.descend(rest, values, found);
        }
        // Servlet containers read `/pets/mine;x` as `/pets/mine`, and others as `/pets/{name}`.
        if segment
            .split_once(';')
            .is_some_and(|(start, _)| !start.is_empty() && self.literal.contains_key(start))
        {
            return;
        }
        for (texts, tree) in &self.templated {
            if let Some(own) = capture(texts, segment) {
                tree.descend(rest, &[values, &own].concat(), found);
            }
        }
    }
}

/// What stands between the texts. No value is empty.
fn capture<'a>(texts: &[String], segment: &'a str) -> Option<Vec<&'a str>> {
    let [first, between @ .., last] = texts else { return None };
    let mut rest = segment.strip_prefix(first.as_str())?.strip_suffix(last.as_str())?;
    let mut values = Vec::new();
    // From the end, so that `{name}.{format}` leaves the dots of `a.b.json` in the name.
    for text in between.iter().rev() {
        let (before, value) = rest.rsplit_once(text.as_str())?;
        values.insert(0, value);
        rest = before;
    }
    values.insert(0, rest);
    values.iter().all(|value| !value.is_empty()).then_some(values)
}
