//! The hooks that have run for a request: how each ended, how long it took, and what it changed.
//!
//! Every request keeps one, since nobody knows in advance which will be asked about. So it holds only
//! numbers and names, in buffers that are read only if the request is kept.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use http::HeaderName;

use super::Side;

/// Past this, each further run takes the place of the last.
const MAX_RUNS: usize = 256;
const MAX_CHANGE_BYTES: usize = 4 << 10;
const MAX_NAME_BYTES: usize = 128;

#[derive(Clone, Default)]
pub(crate) struct Trail {
    runs: Vec<HookRun>,
    /// For each change: its `Part`, the length of its name, and that name.
    changes: Vec<u8>,
    /// By the index of the run.
    reasons: Vec<(usize, Cow<'static, str>)>,
}

#[derive(Clone, Copy)]
pub(crate) struct HookRun {
    /// The filter's place in its chain.
    pub(crate) step: usize,
    pub(crate) hook: &'static str,
    pub(crate) ending: Ending,
    pub(crate) began: Instant,
    /// The same as `began` while it is unfinished.
    pub(crate) ended: Instant,
    first_change: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Unfinished,
    Skipped,
    Proceeded,
    Answered,
    Refused,
    Failed,
    /// It failed, and its entry has `on-error = "continue"`.
    Ignored,
}

/// What a filter can change.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    RequestHeader,
    ResponseHeader,
    Attribute,
    /// Its name says which, such as `path`.
    Other,
}

impl Ending {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unfinished => "unfinished",
            Self::Skipped => "skipped",
            Self::Proceeded => "proceeded",
            Self::Answered => "answered",
            Self::Refused => "refused",
            Self::Failed => "failed",
            Self::Ignored => "ignored",
        }
    }
}

impl Part {
    /// In the order of the variants.
    const PREFIXES: [&str; 4] = ["request header ", "response header ", "attribute ", ""];
}

impl Trail {
    pub(crate) fn begin(&mut self, step: usize, hook: &'static str, now: Instant) {
        if self.runs.is_empty() {
            (self.runs, self.changes) = (Vec::with_capacity(8), Vec::with_capacity(512));
        }
        self.runs.truncate(MAX_RUNS - 1);
        let (ending, first_change) = (Ending::Unfinished, self.changes.len());
        self.runs.push(HookRun { step, hook, ending, began: now, ended: now, first_change });
    }

    /// Ends the run that began last, and gives the time.
    pub(crate) fn end(&mut self, ending: Ending) -> Instant {
        let now = Instant::now();
        if let Some(run) = self.runs.last_mut() {
            (run.ending, run.ended) = (ending, now);
        }
        now
    }

    /// Says why the last run ended as it did.
    pub(crate) fn give_reason(&mut self, reason: Cow<'static, str>) {
        let index = self.runs.len().saturating_sub(1);
        self.reasons.retain(|(known, _)| *known != index);
        self.reasons.push((index, reason));
    }

    /// Outside a hook this does nothing, since the change is then the gateway's own.
    pub(crate) fn note(&mut self, part: Part, name: &str) {
        let name = &name.as_bytes()[..name.len().min(MAX_NAME_BYTES)];
        let is_running = self.runs.last().is_some_and(|run| run.ending == Ending::Unfinished);
        if is_running && self.changes.len() < MAX_CHANGE_BYTES {
            self.changes.extend_from_slice(&[part as u8, name.len() as u8]);
            self.changes.extend_from_slice(name);
        }
    }

    pub(crate) fn note_header(&mut self, side: Side, name: &HeaderName) {
        let part = if side == Side::Request { Part::RequestHeader } else { Part::ResponseHeader };
        self.note(part, name.as_str());
    }

    /// A run that is unfinished counts until `now`.
    pub(crate) fn time_in_filters(&self, now: impl Fn() -> Instant) -> Duration {
        let ended =
            |run: &HookRun| if run.ending == Ending::Unfinished { now() } else { run.ended };
        self.runs.iter().map(|run| ended(run).saturating_duration_since(run.began)).sum()
    }

    pub(crate) fn has_failure(&self) -> bool {
        !self.reasons.is_empty()
            && self.runs.iter().any(|run| matches!(run.ending, Ending::Failed | Ending::Ignored))
    }

    pub(crate) fn bytes(&self) -> usize {
        let reasons = self.reasons.iter().map(|(_, reason)| reason.len() + 32);
        size_of_val(&*self.runs) + self.changes.len() + reasons.sum::<usize>()
    }

    pub(crate) fn reasons_mut(&mut self) -> impl Iterator<Item = &mut Cow<'static, str>> {
        self.reasons.iter_mut().map(|(_, reason)| reason)
    }

    /// Each run with its reason and its changes. One that did not return lists none, since they may
    /// have been undone.
    pub(crate) fn runs(&self) -> impl Iterator<Item = (&HookRun, Option<&str>, Vec<String>)> {
        self.runs.iter().enumerate().map(|(index, run)| {
            let reason = self.reasons.iter().find(|(known, _)| *known == index);
            let end = self.runs.get(index + 1).map_or(self.changes.len(), |next| next.first_change);
            let changes = match run.ending {
                Ending::Proceeded | Ending::Answered | Ending::Refused => {
                    describe(&self.changes[run.first_change..end])
                }
                Ending::Unfinished | Ending::Skipped | Ending::Failed | Ending::Ignored => {
                    Vec::new()
                }
            };
            (run, reason.map(|(_, reason)| &**reason), changes)
        })
    }
}

fn describe(mut changes: &[u8]) -> Vec<String> {
    let mut described = Vec::new();
    while let [part, length, rest @ ..] = changes {
        let name;
        (name, changes) = rest.split_at(usize::from(*length));
        let change =
            format!("{}{}", Part::PREFIXES[usize::from(*part)], String::from_utf8_lossy(name));
        if !described.contains(&change) {
            described.push(change);
        }
    }
    described
}
