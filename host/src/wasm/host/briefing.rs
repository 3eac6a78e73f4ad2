//! `briefing`: tells a hook what it is likely to ask, and takes its edits in one go.
//!
//! A call out of the sandbox costs far more than most of what it does, and a filter makes much the
//! same ones for every request.

use std::borrow::Cow;

use bytes::{Buf, Bytes};
use http::HeaderMap;
use wasmtime::component::Resource;

use super::entries::{self, Entry};
use super::habits::{Habit, Topic, Use};
use super::{Host, invalid, message};
use crate::exchange::{Attributes, Exchange, Fact, HeaderEdit, Side, headers};
use crate::identity::{Check, Claims};
use crate::wasm::bindings::{Error, Reply, briefing as wit, http as wit_http, jwt, telemetry};

const ANSWERED: u8 = 1;
const PRESENT: u8 = 2;
const EDITABLE: u8 = 4;
const MAX_EDITS: usize = 16;
const MAX_EDITED_BYTES: usize = 4096;
/// With their names.
const MAX_GROWTH_BYTES: usize = MAX_EDITED_BYTES + MAX_EDITS * u8::MAX as usize;
/// A longer value costs more to copy on a guess than to ask for.
const MAX_ANSWER_BYTES: usize = 4096;

/// What the running hook's briefing still covers.
#[derive(Default)]
pub(super) struct Leave {
    /// A bit for each entry.
    editable: u32,
    edits: usize,
    bytes: usize,
    /// Whether an edit was left out. Nothing then takes back the error that says so.
    is_breached: bool,
    stopped: Stopped,
}

/// What a hook has ended with, unless it lets the request proceed.
pub(in crate::wasm) type Stopped = Option<Box<Result<Reply, Error>>>;

/// The outer None leaves the question open.
type Answer<'a> = Option<Option<Cow<'a, str>>>;

impl Leave {
    pub(super) fn end(&mut self) {
        self.editable = 0;
    }
}

impl Host {
    /// Writes the briefing for the hook that is about to run.
    pub(in crate::wasm) fn brief(&mut self, briefing: &mut String) {
        briefing.clear();
        let (exchange, mut rooms) = (&*self.exchange, [None; 3]);
        let mut editable = 0;
        for (index, habit) in self.habits.of(self.phase).iter().enumerate() {
            let may_edit = habit.is_edited
                && *rooms[habit.topic as usize]
                    .get_or_insert_with(|| has_room(exchange, habit.topic));
            editable |= u32::from(may_edit) << index;
            let answer = if habit.is_read { answer(exchange, habit) } else { None };
            push_entry(briefing, habit, answer, may_edit);
        }
        let leave = &mut self.leave;
        (leave.editable, leave.edits, leave.bytes) = (editable, MAX_EDITS, MAX_EDITED_BYTES);
    }

    /// What the hook gave to `stop`, or the edit that fails it.
    pub(in crate::wasm) fn take_stop(&mut self) -> Stopped {
        self.leave.stopped.take()
    }

    fn make_next_edit(&mut self, edits: &mut Bytes) -> Result<(), Error> {
        let uncovered = || invalid("it made an edit that its briefing does not cover");
        let &[action, index, low, high] = edits.first_chunk().ok_or_else(uncovered)?;
        edits.advance(4);
        let (length, leave) = (usize::from(u16::from_le_bytes([low, high])), &mut self.leave);
        let is_covered = leave.editable.unbounded_shr(index.into()) & 1 == 1
            && leave.edits > 0
            && length <= leave.bytes.min(edits.len());
        let habit = self.habits.of(self.phase).get(usize::from(index)).filter(|_| is_covered);
        let habit = habit.ok_or_else(uncovered)?;
        (leave.edits, leave.bytes) = (leave.edits - 1, leave.bytes - length);
        let Some(name) = habit.header.clone() else {
            let text = str::from_utf8(&edits[..length]).ok().filter(|_| action == 0);
            let set = self
                .exchange
                .attributes
                .set(habit.name.clone(), text.ok_or_else(uncovered)?.into());
            edits.advance(length);
            return set.map_err(|bound| Error::TooLarge(bound.into()));
        };
        let value = message::header_value(&name, edits.split_to(length))?;
        let edit = match action {
            0 => HeaderEdit::Set(name, value),
            1 => HeaderEdit::Append(name, value),
            2 => HeaderEdit::Remove(name),
            _ => return Err(uncovered()),
        };
        match self.exchange.message_mut(habit.topic.side()) {
            Some((headers, _)) => edit.apply(headers),
            None => edit.defer(&mut self.exchange.early_edits),
        }
        Ok(())
    }

    fn brief_on(&self, claims: &Claims) -> String {
        let mut briefing = String::with_capacity(256);
        for habit in self.habits.of_claims() {
            let answer = match habit.topic {
                Topic::ClaimText => Some(claims.text(&habit.name).map(Cow::Borrowed)),
                _ => Some(Some(packed(claims.strings(&habit.name)).into())),
            };
            push_entry(&mut briefing, habit, answer, false);
        }
        briefing
    }

    pub(super) fn note_read(&mut self, topic: Topic, name: &str) {
        self.habits.note(self.phase, topic, name, Use::Read);
    }

    /// Only for an edit that the plugin may make in this hook, whatever the request.
    pub(super) fn note_edit(&mut self, topic: Topic, name: &str) {
        self.habits.note(self.phase, topic, name, Use::Edit);
    }
}

/// Whether all the edits that a briefing covers would stay within the bounds.
fn has_room(exchange: &Exchange, topic: Topic) -> bool {
    if topic == Topic::Attribute {
        return exchange.attributes.iter().count() + MAX_EDITS <= Attributes::MAX_COUNT;
    }
    let growth = (MAX_EDITS, MAX_GROWTH_BYTES);
    match exchange.headers(topic.side()) {
        Some(present) => headers::has_room(present.iter().map(headers::size), growth),
        None => headers::has_room(exchange.early_edits.iter().map(HeaderEdit::size), growth),
    }
}

fn answer<'a>(exchange: &'a Exchange, habit: &Habit) -> Answer<'a> {
    let (head, facts) = (&exchange.request.head, &exchange.facts);
    Some(match habit.topic {
        Topic::RequestHeader | Topic::ResponseHeader => {
            let only_line = |headers: &'a HeaderMap| {
                let mut lines = headers.get_all(habit.header.as_ref()?).into_iter();
                let first = lines.next().map(|line| str::from_utf8(line.as_bytes()).map(Cow::from));
                first.transpose().ok().filter(|_| lines.next().is_none())
            };
            return exchange.headers(habit.topic.side()).map_or(Some(None), only_line);
        }
        Topic::Attribute => exchange.attributes.get(&habit.name).map(Cow::Borrowed),
        Topic::Property if Exchange::is_changing(&habit.name) => return None,
        Topic::Property => exchange.property(&habit.name).map(Fact::into_text),
        Topic::RouteId => Some(facts.route_id().into()),
        Topic::ClientIp => Some(facts.client_ip_text()),
        Topic::Method => Some(head.method.as_str().into()),
        Topic::Path => Some(head.target.path().into()),
        Topic::NormalizedPath => Some(crate::matching::path::normalize(head.target.path())),
        Topic::Query => head.target.query().map(Cow::Borrowed),
        Topic::ClaimText | Topic::ClaimTexts => return None,
    })
}

/// A length that does not fit makes the whole too long to be an answer.
fn packed<'a>(items: impl Iterator<Item = &'a str>) -> String {
    let mut list = String::with_capacity(128);
    for item in items {
        entries::push_length(&mut list, item);
        list.push_str(item);
    }
    list
}

fn push_entry(briefing: &mut String, habit: &Habit, answer: Answer<'_>, may_edit: bool) {
    let (flags, value) = match &answer {
        Some(Some(value)) if value.len() <= MAX_ANSWER_BYTES => (ANSWERED | PRESENT, &**value),
        Some(None) => (ANSWERED, ""),
        _ => (0, ""),
    };
    let flags = if may_edit { flags | EDITABLE } else { flags };
    Entry { topic: habit.topic as u8, flags, name: &habit.name, value }.push_to(briefing);
}

impl Topic {
    pub(super) fn header(side: impl Into<Side>) -> Self {
        match side.into() {
            Side::Request => Self::RequestHeader,
            Side::Response => Self::ResponseHeader,
        }
    }

    fn side(self) -> Side {
        if self == Self::ResponseHeader { Side::Response } else { Side::Request }
    }
}

impl wit::Host for Host {
    fn current_exchange(&mut self) -> Resource<wit_http::Exchange> {
        Resource::new_own(0)
    }

    fn apply(&mut self, edits: Vec<u8>) {
        let mut edits = Bytes::from(edits);
        while !edits.is_empty() && !self.leave.is_breached {
            if let Err(breach) = self.make_next_edit(&mut edits) {
                self.stop(Err(breach));
                self.leave.is_breached = true;
            }
        }
    }

    fn stop(&mut self, outcome: Result<Reply, Error>) {
        if !self.leave.is_breached {
            self.leave.stopped = Some(Box::new(outcome));
        }
    }

    fn log(&mut self, level: telemetry::Level, line: Vec<u8>) {
        if let Ok(line) = str::from_utf8(&line) {
            self.log_entries(level, line);
        }
    }

    async fn verify(
        &mut self,
        issuer: String,
        token: String,
    ) -> Result<(Resource<jwt::Claims>, String), jwt::Rejection> {
        let claims = self.check_token(&issuer, &token, Check::Verify).await?;
        let briefing = self.brief_on(&claims);
        Ok((self.claims.issue(claims)?, briefing))
    }
}
