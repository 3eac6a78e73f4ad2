//! Notes all that a plugin with `capture` is given for a request, and keeps that if the plugin fails.
//! `gatewright plugin capture` makes a test case of it, and `plugin test` plays the answers back.

mod answers;
mod case;
mod draft;
mod scrub;

use std::sync::Arc;

use parking_lot::Mutex;

pub(crate) use self::answers::Script;
pub(super) use self::answers::Written;
pub(crate) use self::case::Capture;
pub(super) use self::draft::Draft;
use super::PluginEntry;
use super::fault::Fault;
use super::host::Phase;
use super::recorder::Recorder;
use crate::chain::Hook;
use crate::exchange::{Exchange, Facts};
use crate::runtime::fair_share::{ClientId, Latest};
use crate::telemetry::metrics::Cause;

const KEPT_BYTES: usize = 32 << 20;

pub(crate) struct Captures(Mutex<Latest<Arc<Capture>>>);

/// Of one request, by the place of each entry in its chain.
#[derive(Default)]
struct Drafts(Mutex<Vec<(usize, Arc<Mutex<Draft>>)>>);

impl Default for Captures {
    fn default() -> Self {
        Self(Mutex::new(Latest::new(KEPT_BYTES)))
    }
}

impl Captures {
    /// The request's first failure, from which any others may follow.
    pub(crate) fn find(&self, request_id: &str) -> Option<Arc<Capture>> {
        let kept = self.0.lock();
        kept.newest_first()
            .filter(|it| it.request_id.as_str().eq_ignore_ascii_case(request_id))
            .last()
            .cloned()
    }
}

impl PluginEntry {
    pub(super) fn is_observed(&self) -> bool {
        self.plugin.profile.captures || self.plugin.script.get().is_some()
    }

    /// Notes what a hook is about to be given, and gives the recorder for its host calls.
    #[cold]
    pub(super) fn observe(&self, hook: Hook, exchange: &mut Exchange) -> Recorder {
        if hook == Hook::Request && self.plugin.profile.captures {
            let draft = Arc::new(Mutex::new(Draft::of(exchange)));
            let facts = &mut exchange.facts;
            let drafts = facts.captures_so_far.get_or_insert_with(|| Arc::new(Drafts::default()));
            if let Some((Drafts(drafts), position)) =
                drafts.downcast_ref().zip(facts.position.as_ref())
            {
                drafts.lock().push((position.index, draft));
            }
        }
        let recorder = self.recorder_for(&exchange.facts);
        if self.wants(Phase::Hook(hook)) {
            recorder.capture(|draft| draft.note_hook(hook, exchange));
        }
        recorder
    }

    pub(super) fn recorder_for(&self, facts: &Facts) -> Recorder {
        let scripted = self.plugin.script.get().cloned().map(Recorder::Scripted);
        scripted.or_else(|| draft_of(facts).map(Recorder::Capturing)).unwrap_or_default()
    }

    /// A shortage of instances or a broken body is not the filter's doing, and would not recur offline.
    pub(super) fn keep_capture(&self, phase: Phase, fault: &Fault, facts: &Facts) {
        let is_its_own = !matches!(fault.cause(), Cause::Busy | Cause::Body);
        if let Some(draft) = draft_of(facts).filter(|_| is_its_own) {
            let capture = Capture::new(self, (phase, fault), facts, &draft.lock());
            let client = ClientId::of_address(facts.client_ip);
            self.plugin.runtime.captures.0.lock().add(client, capture.bytes, Arc::new(capture));
        }
    }
}

fn draft_of(facts: &Facts) -> Option<Arc<Mutex<Draft>>> {
    let (Drafts(drafts), index) =
        (facts.captures_so_far.as_ref()?.downcast_ref()?, facts.position.as_ref()?.index);
    drafts.lock().iter().find(|(known, _)| *known == index).map(|(_, draft)| draft.clone())
}
