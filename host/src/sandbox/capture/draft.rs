//! What one entry has been given for one request so far.

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde_json::{Value, json};

use crate::chain::Hook;
use crate::exchange::websocket::Fate;
use crate::exchange::{Attributes, Exchange, RequestHead, Side};

/// Of bodies and answers together. Past either bound, the rest is left out.
const MAX_BYTES: usize = 2 << 20;
const MAX_PIECES: usize = 1024;

#[derive(Default)]
pub(in crate::sandbox) struct Draft {
    pub(super) head: RequestHead,
    pub(super) attributes: Attributes,
    pub(super) claims: Option<String>,
    /// Each after the first comes from a forward, and has its upstream's name.
    pub(super) responses: Vec<(Option<String>, StatusCode, HeaderMap)>,
    /// The attributes once the filters behind it have run.
    pub(super) later_attributes: Option<Attributes>,
    /// Decoded, in the pieces in which the filter got them. Indexed by `Side`.
    pub(super) bodies: [Vec<Bytes>; 2],
    /// The latest: its sender, whether it is text, and its data.
    pub(super) message: Option<(Side, bool, Bytes)>,
    pub(super) answers: Vec<Value>,
    /// The tokens and keys that it has had checked.
    pub(super) credentials: Vec<String>,
    pub(super) is_incomplete: bool,
    pub(super) bytes: usize,
    /// `answers.len()` and `bytes` before the first message.
    before_messages: Option<(usize, usize)>,
}

impl Draft {
    pub(super) fn of(exchange: &Exchange) -> Self {
        let claims =
            exchange.caller_credential.as_ref().and_then(|it| it.claims()).map(String::from);
        let (head, attributes) = (exchange.request.head.clone(), exchange.attributes.clone());
        Self { head, attributes, claims, ..Self::default() }
    }

    pub(super) fn note_hook(&mut self, hook: Hook, exchange: &Exchange) {
        match (hook, exchange.message.as_deref()) {
            (Hook::Response, _) => self.note_response(exchange),
            (Hook::Complete, _) if self.responses.is_empty() => self.note_response(exchange),
            (Hook::Message, Some(Fate::Passing(message))) => {
                let (answers, bytes) =
                    *self.before_messages.get_or_insert((self.answers.len(), self.bytes));
                self.answers.truncate(answers);
                self.bytes = bytes + message.data.len();
                self.message = Some((message.sender, message.is_text, message.data.clone()));
                self.later_attributes = Some(exchange.attributes.clone());
            }
            (Hook::Request | Hook::Attempt | Hook::Message | Hook::Complete, _) => {}
        }
    }

    /// A body that is read whole is noted once, however often it is read.
    pub(in crate::sandbox) fn note_body(&mut self, side: Side, whole: &[u8]) {
        if self.bodies[side as usize].is_empty() {
            self.note_chunk(side, whole);
        }
    }

    pub(in crate::sandbox) fn note_chunk(&mut self, side: Side, chunk: &[u8]) {
        if self.has_room(self.bodies[side as usize].len(), chunk.len()) {
            // A copy, so that the request's own memory is not kept.
            self.bodies[side as usize].push(Bytes::copy_from_slice(chunk));
        }
    }

    /// `call` is the function's name and its arguments. Until it is answered, it counts as one that never is.
    pub(in crate::sandbox) fn note_call(&mut self, call: &str) -> Option<usize> {
        let name = super::answers::function_of(call);
        let is_check = matches!(&*name, "verify" | "introspect" | "find-api-key");
        let credential = call.rsplit(' ').next().filter(|_| is_check);
        self.has_room(self.answers.len(), credential.map_or(0, str::len)).then(|| {
            self.credentials.extend(credential.map(String::from));
            self.answers.push(json!({ "call": name, "never": true }));
            self.answers.len() - 1
        })
    }

    pub(in crate::sandbox) fn note_answer(
        &mut self,
        index: usize,
        bytes: usize,
        written: impl FnOnce() -> Value,
    ) {
        if !self.has_room(0, bytes) {
            return self.answers.truncate(index);
        }
        if let Some(answer) = self.answers.get_mut(index) {
            let mut written = written();
            written["call"] = answer["call"].take();
            *answer = written;
        }
    }

    pub(in crate::sandbox) fn note_gap(&mut self) {
        self.is_incomplete = true;
    }

    fn note_response(&mut self, exchange: &Exchange) {
        let Some((response, headers)) =
            exchange.response.as_ref().zip(exchange.headers(Side::Response))
        else {
            return;
        };
        let upstream = exchange.facts.upstream.as_deref().filter(|_| exchange.facts.forwards > 0);
        self.responses.push((upstream.map(String::from), response.status, headers.clone()));
        self.bodies[Side::Response as usize].clear();
        self.later_attributes.get_or_insert_with(|| exchange.attributes.clone());
    }

    fn has_room(&mut self, pieces: usize, bytes: usize) -> bool {
        let has_room = pieces < MAX_PIECES && self.bytes + bytes <= MAX_BYTES;
        self.bytes += if has_room { bytes } else { 0 };
        self.is_incomplete |= !has_room;
        has_room
    }
}
