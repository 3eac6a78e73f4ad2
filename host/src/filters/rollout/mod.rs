//! Tries a candidate version of a plugin beside the current one.

mod comparison;
mod filter;
mod shadow;
mod share;

use std::sync::Arc;

use parking_lot::Mutex;

pub(super) use self::filter::RolloutFilter;
use self::shadow::Shadow;
use self::share::Share;
use crate::config::Rollout;
use crate::runtime::carryover::Inherit;

/// A candidate's rollout mode and its results so far.
#[derive(Clone)]
pub(super) struct Trial {
    pub(super) rollout: Rollout,
    share: Arc<Mutex<Share>>,
    shadow: Arc<Shadow>,
}

impl Inherit for Trial {
    /// The results so far carry over, whatever the mode.
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self { rollout: self.rollout, ..Self::clone(served) })
    }
}

impl Trial {
    pub(super) fn new(plugin: &str, rollout: Rollout) -> Self {
        Self { rollout, share: Arc::default(), shadow: Arc::new(Shadow::new(plugin)) }
    }

    pub(super) fn is_shadow(&self) -> bool {
        matches!(self.rollout, Rollout::Shadow { .. })
    }

    /// Whether the request that drew this number from 0 to 100 is in a shadow's sample.
    fn samples_request(&self, draw: f64) -> bool {
        matches!(self.rollout, Rollout::Shadow { sample } if draw < sample)
    }

    /// Whether the candidate serves the request that drew this number.
    fn takes_request(&self, draw: f64) -> bool {
        matches!(self.rollout, Rollout::Share(percent) if self.share.lock().assign(draw < percent))
    }

    fn count_failure(&self, of_candidate: bool) {
        if !self.is_shadow() {
            self.share.lock().count_failure(&self.shadow.plugin, of_candidate);
        }
    }

    pub(super) fn is_withdrawn(&self) -> bool {
        !self.is_shadow() && self.share.lock().is_withdrawn
    }

    /// How a shadow's samples came out.
    pub(super) fn comparisons(&self) -> Option<[(&'static str, u64); 4]> {
        self.is_shadow().then(|| self.shadow.counts())
    }

    /// As `comparisons`, also after the candidate has gone on to a share, and with the replays that failed.
    pub(super) fn replays(&self) -> Option<Vec<(&'static str, u64)>> {
        let counts = self.shadow.counts();
        let has_any = self.is_shadow() || counts.iter().any(|(_, count)| *count > 0);
        has_any.then(|| counts.into_iter().chain([("failed", self.shadow.failures())]).collect())
    }

    pub(super) fn report(&self) {
        self.shadow.report();
    }
}
