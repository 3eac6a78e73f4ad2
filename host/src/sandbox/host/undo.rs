//! Takes back the header and attribute edits of a hook that traps, passes a limit or is cancelled.
//!
//! A briefed guest collects such edits in its own memory, where a trap loses them. It is only sure
//! to hand them over before a call that can wait. Whether a hook is briefed must not show, so the
//! edits that did reach the host since the last such call are undone, and every hook loses the same.
//! The log holds each edited name once, with what it had before, and reuses its buffers.

use std::borrow::Cow;
use std::mem::take;

use http::HeaderName;

use crate::exchange::{Attributes, Exchange, HeaderEdit, Side};

#[derive(Default)]
pub(in crate::sandbox) struct UndoLog {
    headers: Vec<(Side, HeaderName)>,
    /// The edits that put back what those headers had.
    originals: Vec<(Side, HeaderEdit)>,
    attributes: Vec<(Cow<'static, str>, Option<String>)>,
}

impl UndoLog {
    /// Makes the edits so far final.
    pub(super) fn commit(&mut self) {
        self.headers.clear();
        self.originals.clear();
        self.attributes.clear();
    }

    /// Call this before an edit of the header.
    pub(in crate::sandbox) fn save_header(
        &mut self,
        from: &Exchange,
        side: Side,
        name: &HeaderName,
    ) {
        if !self.headers.iter().any(|it| it.0 == side && it.1 == name) {
            self.headers.push((side, name.clone()));
            self.originals.extend(lines(from, side, name).map(|line| (side, line)));
        }
    }

    /// Forgets the headers that were absent and are absent again. The limits on a message's headers
    /// then bound the log too.
    pub(super) fn prune(&mut self, exchange: &Exchange) {
        self.headers.retain(|(side, name)| {
            self.originals.iter().any(|it| it.0 == *side && it.1.name() == name)
                || lines(exchange, *side, name).next().is_some()
        });
    }

    /// Call this just before the attribute is set, as it takes the old value instead of a copy.
    pub(super) fn save_attribute(&mut self, from: &mut Attributes, name: Cow<'static, str>) {
        let has_room = from.iter().len() < Attributes::MAX_COUNT;
        if !self.attributes.iter().any(|(saved, _)| *saved == name) {
            let original = from.get_mut(&name).map(take);
            if has_room || original.is_some() {
                self.attributes.push((name, original));
            }
        }
    }

    pub(super) fn roll_back(&mut self, exchange: &mut Exchange) {
        for (side, name) in self.headers.drain(..) {
            match exchange.message_mut(side) {
                Some((headers, _)) => drop(headers.remove(name)),
                None => exchange.early_edits.retain(|edit| edit.name() != name),
            }
        }
        for (side, line) in self.originals.drain(..) {
            match exchange.message_mut(side) {
                Some((headers, _)) => line.apply(headers),
                None => exchange.early_edits.push(line),
            }
        }
        for (name, original) in self.attributes.drain(..) {
            match original {
                Some(value) => exchange.attributes.set_own(name, value),
                None => exchange.attributes.remove(&name),
            }
        }
        exchange.to_recheck = None;
    }
}

/// A header's lines as edits, or the early edits to it while there is no response.
fn lines(exchange: &Exchange, side: Side, name: &HeaderName) -> impl Iterator<Item = HeaderEdit> {
    let headers = exchange.headers(side);
    let early = if headers.is_some() { &[][..] } else { &exchange.early_edits };
    let present = headers.into_iter().flat_map(move |headers| headers.get_all(name));
    let present = present.map(|value| HeaderEdit::Append(name.clone(), value.clone()));
    present.chain(early.iter().filter(move |edit| edit.name() == name).cloned())
}
