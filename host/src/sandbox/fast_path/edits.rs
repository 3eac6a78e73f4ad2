//! Checks and applies a batch of edits.

use gatewright_rules::briefing::{Action, Edit};
use gatewright_rules::message;

use crate::exchange::{HeaderEdit, Side};
use crate::sandbox::bindings::Error;
use crate::sandbox::host::{Host, invalid};

impl Host {
    /// `may_undo` is false if the hook now returns or waits, which makes its edits final anyway.
    pub(super) fn apply_batch(&mut self, mut batch: &[u8], may_undo: bool) {
        while !batch.is_empty() && !self.briefing.has_rejected_edit {
            if let Err(error) = self.apply_next(&mut batch, may_undo) {
                self.briefing.stop(Err(error));
                self.briefing.has_rejected_edit = true;
            }
        }
    }

    fn apply_next(&mut self, batch: &mut &[u8], may_undo: bool) -> Result<(), Error> {
        let uncovered = || invalid("it made an edit that its briefing does not cover");
        let edit = Edit::decode(batch).filter(|edit| self.briefing.budget.spend(*edit));
        let Edit { action, index, value } = edit.ok_or_else(uncovered)?;
        let list = self.briefing.lists.as_mut().zip(self.scope.briefed_hook());
        let entry = list.and_then(|(lists, hook)| lists.of(hook).entries.get(usize::from(index)));
        let entry = entry.ok_or_else(uncovered)?;
        let Some(name) = entry.header.clone() else {
            let text = str::from_utf8(value).ok().filter(|_| action == Action::Set);
            let name = entry.name.clone();
            return self.store_attribute(name, text.ok_or_else(uncovered)?.into(), may_undo);
        };
        let (side, value) = (entry.side(), message::header_value(&name, value)?);
        let call = self.scope.call_mut()?;
        if may_undo {
            self.undo.save_header(&call.exchange, side, &name);
        }
        call.exchange.trail.note_header(side, &name);
        let is_identity = self.profile.grants.identity
            && side == Side::Request
            && self.profile.services.reserved.get().is_some_and(|it| it.contains(&name));
        let edit = match action {
            Action::Set => HeaderEdit::Set(name, value),
            Action::Append => HeaderEdit::Append(name, value),
            Action::Remove => HeaderEdit::Remove(name),
        };
        if is_identity {
            self.identity.headers.note(&edit);
        }
        match call.exchange.message_mut(side) {
            Some((headers, _)) => edit.apply(headers),
            None => edit.defer(&mut call.exchange.early_edits),
        }
        Ok(())
    }
}
