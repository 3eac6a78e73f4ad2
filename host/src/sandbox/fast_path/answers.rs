//! Builds the briefing that a hook starts with, and the one that comes with a token's claims.

use std::borrow::Cow;

use gatewright_rules::briefing::{Answers, EditBudget, Topic, items};
use http::HeaderMap;
use simdutf8::basic::from_utf8;

use super::prefetch_list::{Entry, MAX_NAME_BYTES, PrefetchList};
use crate::exchange::{Attributes, Exchange, Fact, HeaderEdit, headers};
use crate::identity::Claims;
use crate::sandbox::bindings::briefing::{Brief, Hook};
use crate::sandbox::host::Host;

/// The most lines and bytes that a batch of edits can add to the headers.
const MAX_GROWTH: (usize, usize) =
    (EditBudget::MAX_EDITS, EditBudget::MAX_BYTES + EditBudget::MAX_EDITS * MAX_NAME_BYTES);
const USUAL_LIST_BYTES: usize = 256;
const EMPTY: Brief = Brief { agenda: None, answered: 0, present: 0, editable: 0, answers: None };

/// `Some(None)` means that the value is absent. `None` means that the guest must ask the host.
type Prefetched<'a> = Option<Option<Cow<'a, str>>>;

impl Host {
    /// Builds the briefing for the hook that is about to run, and sets its budget of edits.
    pub(super) fn brief(&mut self, hook: Hook) -> Brief {
        let Some((lists, call)) = self.briefing.lists.as_mut().zip(self.scope.call()) else {
            return EMPTY;
        };
        let (list, exchange) = (lists.of(hook), &*call.exchange);
        let mut brief = prefetch(list, |entry| value_of(exchange, entry));
        // By topic: the three that can be edited have the lowest numbers.
        let mut rooms = [None; 3];
        for (index, entry) in list.entries.iter().enumerate().filter(|(_, it)| it.is_edited) {
            let fits = rooms[entry.topic as usize].get_or_insert_with(|| has_room(exchange, entry));
            brief.editable |= u32::from(*fits) << index;
        }
        self.briefing.budget = EditBudget::new(brief.editable);
        brief
    }

    pub(super) fn brief_on(&mut self, claims: &Claims) -> Brief {
        let Some(lists) = &mut self.briefing.lists else { return EMPTY };
        prefetch(&mut lists.claims, |entry| match entry.topic {
            Topic::ClaimText => Some(claims.text(&entry.name).map(Cow::Borrowed)),
            _ => Some(packed(claims.strings(&entry.name)).map(Cow::Owned)),
        })
    }
}

/// Builds a briefing with the values that the list asks for, and with no edits allowed.
fn prefetch<'a>(list: &mut PrefetchList, value_of: impl Fn(&Entry) -> Prefetched<'a>) -> Brief {
    let mut answers = Answers::NONE;
    for (index, entry) in list.entries.iter().enumerate().filter(|(_, entry)| entry.is_read) {
        if let Some(value) = value_of(entry) {
            answers.push(index, value.as_deref());
        }
    }
    let Answers { answered, present, values } = answers;
    // Even an empty string would call the guest's allocator.
    let answers = (!values.is_empty()).then_some(values);
    Brief { agenda: list.take_update(), answered, present, editable: 0, answers }
}

/// Whether a whole batch of edits like this entry's would fit the header or attribute limits.
fn has_room(exchange: &Exchange, entry: &Entry) -> bool {
    if entry.topic == Topic::Attribute {
        return exchange.attributes.iter().len() + EditBudget::MAX_EDITS <= Attributes::MAX_COUNT;
    }
    match exchange.headers(entry.side()) {
        Some(present) => headers::has_room(present.iter().map(headers::size), MAX_GROWTH),
        None => headers::has_room(exchange.early_edits.iter().map(HeaderEdit::size), MAX_GROWTH),
    }
}

fn value_of<'a>(exchange: &'a Exchange, entry: &Entry) -> Prefetched<'a> {
    let (head, facts) = (&exchange.request.head, &exchange.facts);
    Some(match entry.topic {
        Topic::RequestHeader | Topic::ResponseHeader => {
            let only_line = |headers: &'a HeaderMap| {
                let mut lines = headers.get_all(entry.header.as_ref()?).into_iter();
                let first = lines.next().map(|line| from_utf8(line.as_bytes()).map(Cow::from));
                first.transpose().ok().filter(|_| lines.next().is_none())
            };
            return exchange.headers(entry.side()).map_or(Some(None), only_line);
        }
        Topic::Attribute => exchange.attributes.get(&entry.name).map(Cow::Borrowed),
        Topic::Property if entry.property.is_changing() => return None,
        Topic::Property => entry.property.of(exchange).map(Fact::into_text),
        Topic::RouteId => Some(facts.route_id().into()),
        Topic::ClientIp => Some(facts.client_ip_text()),
        Topic::Method => Some(head.method.as_str().into()),
        Topic::Path => Some(head.target.path().into()),
        Topic::NormalizedPath => Some(crate::matching::path::normalize(head.target.path())),
        Topic::Query => head.target.query().map(Cow::Borrowed),
        Topic::ClaimText | Topic::ClaimTexts => return None,
    })
}

/// Encodes `texts` as one list, or returns `None` if there are none. An item too long for its
/// length prefix is harmless: the list then exceeds `Answers::MAX_VALUE_BYTES` and is not sent.
fn packed<'a>(texts: impl Iterator<Item = &'a str>) -> Option<String> {
    texts.fold(None, |list, text| {
        let mut list = list.unwrap_or_else(|| String::with_capacity(USUAL_LIST_BYTES));
        items::push(&mut list, None, text);
        Some(list)
    })
}
