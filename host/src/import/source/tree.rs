//! Properties as a tree, in which all of Spring's spellings of a key lead to the same node.

use std::cell::Cell;
use std::collections::HashMap;

use anyhow::Result;

use crate::import::remark::Place;

pub(super) const MAX_DEPTH: usize = 64;
/// A name is repeated in the key of everything below it.
const MAX_NAME_BYTES: usize = 1024;

pub(in crate::import) struct Node {
    /// As first written. An item of a list has its index.
    pub(in crate::import) name: String,
    pub(in crate::import) place: Place,
    pub(in crate::import) value: Option<String>,
    pub(in crate::import) was_read: Cell<bool>,
    pub(in crate::import) children: Vec<Node>,
    by_relaxed_name: HashMap<String, usize>,
    /// Whether any child's name is not an index.
    has_keys: bool,
}

/// Kebab case, camel case and underscores are one spelling. A pattern as a key stays as it is.
pub(in crate::import) fn relaxed(name: &str) -> String {
    match name.contains('/') {
        true => name.into(),
        false => name.replace(['-', '_'], "").to_lowercase(),
    }
}

/// `a.b[0][x.y]` has the parts `a`, `b`, `0` and `x.y`. It stops once there are too many.
pub(super) fn parts(key: &str) -> Vec<&str> {
    let (mut parts, mut rest) = (Vec::new(), key);
    while !rest.is_empty() && parts.len() <= MAX_DEPTH {
        let bracketed = rest.strip_prefix('[').and_then(|it| it.split_once(']'));
        let end = rest.char_indices().find(|&(at, c)| c == '.' || (c == '[' && at > 0));
        let (part, after) = bracketed.unwrap_or(rest.split_at(end.map_or(rest.len(), |it| it.0)));
        parts.extend(Some(part).filter(|part| !part.is_empty()));
        rest = after.strip_prefix('.').unwrap_or(after);
    }
    parts
}

impl Node {
    pub(super) fn new(name: &str, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            value: None,
            was_read: Cell::new(false),
            children: Vec::new(),
            by_relaxed_name: HashMap::new(),
            has_keys: false,
        }
    }

    pub(in crate::import) fn index(&self) -> Option<usize> {
        self.name.parse().ok()
    }

    pub(in crate::import) fn child(&self, name: &str) -> Option<&Self> {
        self.children.get(self.position(name)?)
    }

    pub(in crate::import) fn at(&self, key: &str) -> Option<&Self> {
        parts(key).into_iter().try_fold(self, Self::child)
    }

    /// The node at the end of `parts`, which is made if need be.
    pub(super) fn make<'a>(
        &mut self,
        parts: impl IntoIterator<Item = &'a str>,
        place: &Place,
    ) -> Result<&mut Self> {
        let mut node = self;
        for (depth, part) in parts.into_iter().enumerate() {
            if depth == MAX_DEPTH {
                return Err(place.error(format!("a key has more than {MAX_DEPTH} parts")));
            }
            if part.len() > MAX_NAME_BYTES {
                return Err(place.error(format!("a key is longer than {MAX_NAME_BYTES} bytes")));
            }
            let at = node.position(part).unwrap_or_else(|| node.push(Self::new(part, place)));
            node = &mut node.children[at];
        }
        Ok(node)
    }

    pub(super) fn at_mut(&mut self, key: &str) -> Option<&mut Self> {
        parts(key).into_iter().try_fold(self, |node, part| {
            let at = node.position(part)?;
            node.children.get_mut(at)
        })
    }

    /// Leaves an empty node in its place.
    pub(super) fn take(&mut self, key: &str) -> Option<Self> {
        let node = self.at_mut(key)?;
        Some(std::mem::replace(node, Self::new(&node.name, &node.place)))
    }

    /// What `later` sets wins, and a list is replaced whole.
    pub(super) fn overlay(&mut self, later: Self) {
        if later.is_list() || (self.is_list() && later.value.is_some()) {
            *self = Self { name: std::mem::take(&mut self.name), ..later };
            return;
        }
        if later.value.is_some() {
            (self.value, self.place) = (later.value, later.place);
        }
        for child in later.children {
            match self.position(&child.name) {
                Some(at) => self.children[at].overlay(child),
                None => _ = self.push(child),
            }
        }
    }

    /// Removes the nodes that set nothing, themselves or below.
    pub(super) fn prune(&mut self) {
        self.children.iter_mut().for_each(Self::prune);
        let is_empty = |node: &Self| node.value.is_none() && node.children.is_empty();
        if self.children.iter().any(is_empty) {
            self.by_relaxed_name.clear();
            for child in std::mem::take(&mut self.children).into_iter().filter(|it| !is_empty(it)) {
                self.push(child);
            }
        }
    }

    pub(in crate::import) fn is_list(&self) -> bool {
        !self.children.is_empty() && !self.has_keys
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.by_relaxed_name.get(&relaxed(name)).copied()
    }

    /// Gives the child's position.
    fn push(&mut self, child: Self) -> usize {
        let at = self.children.len();
        self.by_relaxed_name.insert(relaxed(&child.name), at);
        self.has_keys |= child.index().is_none();
        self.children.push(child);
        at
    }
}
