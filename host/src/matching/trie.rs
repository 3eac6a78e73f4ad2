//! An index of patterns by their leading segments.
//!
//! It only narrows the search: all wildcards share a branch, and what follows a gap is not looked
//! at. Whoever searches must test what it finds.

use foldhash::HashMap;

use super::escapes;
use super::pattern::Pattern;
use super::segment::{Case, Segment};

#[derive(Debug, Default)]
pub(super) struct Trie<T> {
    literals: HashMap<Box<str>, Self>,
    wildcard: Option<Box<Self>>,
    /// For the patterns that end here.
    ending: Option<T>,
    /// For the patterns that have their gap here.
    open: Option<T>,
}

impl<T: Default> Trie<T> {
    /// The value for a pattern; `None` stands for one that matches everything.
    pub(super) fn entry(&mut self, pattern: Option<&Pattern>, case: Case) -> &mut T {
        let (head, is_open) = shape(pattern);
        let mut node = self;
        for segment in head {
            node = match segment.as_literal() {
                Some(literal) => node.literals.entry(case.key(literal).into()).or_default(),
                None => node.wildcard.get_or_insert_default(),
            };
        }
        if is_open { &mut node.open } else { &mut node.ending }.get_or_insert_default()
    }
}

impl<T> Trie<T> {
    pub(super) fn for_each_mut(&mut self, visit: &mut impl FnMut(&mut T)) {
        let mut nodes = vec![self];
        while let Some(Self { literals, wildcard, ending, open }) = nodes.pop() {
            ending.iter_mut().chain(open).for_each(&mut *visit);
            nodes.extend(literals.values_mut().chain(wildcard.as_deref_mut()));
        }
    }

    /// Visits the values of all patterns that may match these segments, which are still escaped.
    /// `case` must be that of the entries. If it is ignored, a trailing slash may follow too.
    ///
    /// It recurses no deeper than the longest pattern, however many segments there are.
    pub(super) fn visit_matching<'a, 't>(
        &'t self,
        mut segments: impl Iterator<Item = &'a str> + Clone,
        case: Case,
        visit: &mut impl FnMut(&'t T),
    ) {
        match segments.next() {
            None if case == Case::Exact => self.ending.iter().for_each(&mut *visit),
            None => {
                let after_slash = self.literals.get("").into_iter().chain(self.wildcard.as_deref());
                let after_slash = after_slash.flat_map(|node| node.ending.iter().chain(&node.open));
                self.ending.iter().chain(after_slash).for_each(&mut *visit);
            }
            Some(segment) => {
                if !self.literals.is_empty()
                    && let Some(node) = self.literals.get(&*case.key(&escapes::decode(segment)))
                {
                    node.visit_matching(segments.clone(), case, visit);
                }
                if let Some(node) = &self.wildcard {
                    node.visit_matching(segments, case, visit);
                }
            }
        }
        self.open.iter().for_each(visit);
    }

    /// Visits the values of all patterns that may match all that `pattern` does.
    pub(super) fn visit_covering(&self, pattern: Option<&Pattern>, visit: &mut impl FnMut(&T)) {
        let (head, is_open) = shape(pattern);
        self.visit_covering_shape(head, is_open, visit);
    }

    fn visit_covering_shape(&self, head: &[Segment], is_open: bool, visit: &mut impl FnMut(&T)) {
        match head.split_first() {
            None if is_open => {}
            None => self.ending.iter().for_each(&mut *visit),
            Some((segment, rest)) => {
                let literal = segment.as_literal().and_then(|literal| self.literals.get(literal));
                for node in literal.into_iter().chain(self.wildcard.as_deref()) {
                    node.visit_covering_shape(rest, is_open, visit);
                }
            }
        }
        self.open.iter().for_each(visit);
    }
}

fn shape(pattern: Option<&Pattern>) -> (&[Segment], bool) {
    pattern.map_or((&[], true), |pattern| (&pattern.head, pattern.gap.is_some()))
}
