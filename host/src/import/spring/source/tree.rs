//! Properties as a tree, in which all of Spring's spellings of a key lead to the same node.

use std::cell::Cell;
use std::collections::HashMap;

use anyhow::Result;

use crate::import::spring::remark::Place;

pub(super) const MAX_DEPTH: usize = 64;
/// A name is repeated in the key of everything below it.
const MAX_NAME_BYTES: usize = 1024;

pub(crate) struct Node {
    /// As first written. An item of a list has its index.
    pub(crate) name: String,
    pub(crate) place: Place,
    pub(crate) value: Option<String>,
    pub(crate) was_read: Cell<bool>,
    /// The value comes from Java, where `${` is no placeholder.
    pub(crate) is_literal: bool,
    pub(crate) children: Vec<Node>,
    by_relaxed_name: HashMap<String, usize>,
    /// Whether any child's name is not an index.
    has_keys: bool,
}

/// Kebab case, camel case and underscores are one spelling. A pattern as a key stays as it is.
pub(crate) fn relaxed(name: &str) -> String {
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
    pub(crate) fn new(name: &str, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            value: None,
            was_read: Cell::new(false),
            is_literal: false,
            children: Vec::new(),
            by_relaxed_name: HashMap::new(),
            has_keys: false,
        }
    }

    pub(crate) fn index(&self) -> Option<usize> {
        self.name.parse().ok()
    }

    pub(crate) fn child(&self, name: &str) -> Option<&Self> {
        self.children.get(self.position(name)?)
    }

    pub(crate) fn at(&self, key: &str) -> Option<&Self> {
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

    /// For a tree that the importer builds. A key that is too long for one sets nothing.
    pub(crate) fn set(&mut self, key: &str, value: impl ToString, place: &Place) {
        if let Ok(node) = self.make(parts(key), place) {
            (node.value, node.place, node.is_literal) =
                (Some(value.to_string()), place.clone(), true);
        }
    }

    /// Adds an item to the list under `key`.
    pub(crate) fn append(&mut self, key: &str, item: Self) {
        if let Ok(list) = self.make([key], &item.place) {
            list.push(Self { name: list.children.len().to_string(), ..item });
        }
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

    pub(crate) fn is_list(&self) -> bool {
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
