//! Indexes routes that have one host and path by a header, query parameter or cookie.
//!
//! A route is filed under one field that it needs: under each value that it accepts, or else under
//! the field's name. Of several such fields, the one that it shares with the fewest routes is
//! taken. A search goes through the request's fields, so its cost does not depend on the number of
//! routes. Like the trie, this only narrows the search: whoever searches must test what it finds.
//!
//! A value may be a shared secret. So only its hash is kept, with a random seed, and no comparison
//! stops at the first wrong byte.

use std::borrow::Cow;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use http::HeaderName;

use super::fields::sources;
use super::fields::{Kind, Need};
use super::segment::Case;
use super::{Condition, Request};

/// Each list of routes is in ascending order.
#[derive(Debug)]
pub(super) struct FieldIndex {
    /// With `Case::Ignored`, names that some backends take for one are filed as one.
    case: Case,
    hasher: RandomState,
    /// The routes that need no field.
    others: Vec<usize>,
    /// By `Kind`, and then by name.
    fields: [HashMap<Box<str>, Field>; Kind::ALL.len()],
}

#[derive(Debug, Default)]
struct Field {
    all: Vec<usize>,
    for_any_value: Vec<usize>,
    by_value: HashMap<u64, Vec<usize>>,
}

impl FieldIndex {
    /// The routes must come in ascending order. `None` if none of them needs a field.
    pub(super) fn new<'a>(
        routes: impl Iterator<Item = (usize, &'a Condition)>,
        case: Case,
    ) -> Option<Self> {
        let routes = Vec::from_iter(routes.map(|(route, it)| (route, it.needs())));
        let mut users = HashMap::<Need, usize>::default();
        for need in routes.iter().flat_map(|(_, choices)| choices).flatten() {
            *users.entry(*need).or_default() += 1;
        }
        if users.is_empty() {
            return None;
        }
        let (hasher, others, fields) = Default::default();
        let mut index = Self { case, hasher, others, fields };
        for (route, choices) in &routes {
            match choices.iter().min_by_key(|needs| needs.iter().map(|it| users[it]).max()) {
                Some(needs) => needs.iter().for_each(|need| index.add(*route, need)),
                None => index.others.push(*route),
            }
        }
        Some(index)
    }

    fn add(&mut self, route: usize, need: &Need) {
        let name = self.key(need.kind, need.name).into();
        let field = self.fields[need.kind as usize].entry(name).or_default();
        let routes = match need.value {
            Some(value) => field.by_value.entry(self.hasher.hash_one(value)).or_default(),
            None => &mut field.for_any_value,
        };
        for routes in [routes, &mut field.all] {
            if routes.last() != Some(&route) {
                routes.push(route);
            }
        }
    }

    /// The lists of routes whose fields may match, in some reading of the request.
    pub(super) fn matching(&self, request: &Request) -> Vec<&[usize]> {
        let mut lists = vec![&self.others[..]];
        for kind in Kind::ALL.into_iter().filter(|&kind| !self.fields[kind as usize].is_empty()) {
            sources::visit_values(
                kind,
                request,
                |name| self.field(kind, name),
                |field, value| {
                    lists.extend(self.accepting(field, Some(value)));
                },
            );
        }
        // A request may repeat a value thousands of times, and no route is to be tested for each.
        lists.sort_unstable_by_key(|routes| (routes.first(), routes.as_ptr()));
        lists.dedup_by_key(|routes| routes.as_ptr());
        lists
    }

    /// The lists of routes that are filed under what a preflight does not tell: a cookie, or a
    /// header that `may_come` accepts.
    pub(super) fn unforeseeable<'a>(
        &'a self,
        may_come: &dyn Fn(&HeaderName) -> bool,
        mut visit: impl FnMut(&'a [usize]),
    ) {
        let may_come = |name: &str| HeaderName::try_from(name).is_ok_and(|name| may_come(&name));
        let headers = self.fields[Kind::Header as usize].iter().filter(|(name, _)| may_come(name));
        headers.chain(&self.fields[Kind::Cookie as usize]).for_each(|(_, it)| visit(&it.all));
    }

    /// Visits the lists of routes whose fields may match all that those of `condition` do.
    pub(super) fn visit_covering(&self, condition: &Condition, visit: &mut impl FnMut(&[usize])) {
        visit(&self.others);
        // Such a route accepts each alternative of one of these choices, and so its first.
        for need in condition.needs().iter().filter_map(|needs| needs.first()) {
            if let Some(field) = self.field(need.kind, need.name) {
                self.accepting(field, need.value).for_each(&mut *visit);
            }
        }
    }

    fn accepting<'a>(
        &self,
        field: &'a Field,
        value: Option<&str>,
    ) -> impl Iterator<Item = &'a [usize]> + use<'a> {
        let exact = value.and_then(|value| field.by_value.get(&self.hasher.hash_one(value)));
        let lists = exact.into_iter().chain([&field.for_any_value]);
        lists.map(Vec::as_slice).filter(|routes| !routes.is_empty())
    }

    fn field(&self, kind: Kind, name: &str) -> Option<&Field> {
        self.fields[kind as usize].get(&*self.key(kind, name))
    }

    fn key<'a>(&self, kind: Kind, name: &'a str) -> Cow<'a, str> {
        match self.case {
            Case::Exact => name.into(),
            Case::Ignored => sources::canonical_name(kind, name),
        }
    }
}
