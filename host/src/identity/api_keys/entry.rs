//! What plugins read of a key.

use std::collections::BTreeMap;

use serde::Serialize;

use super::record::{self, Moment};
use crate::config::plan::Plans;
use crate::runtime::hash::Hash;
use crate::state::StateError;

/// The estimated memory of a cached entry, without its strings.
const OWN_BYTES: usize = 320;
/// The estimated overhead of each string.
const TEXT_BYTES: usize = 48;
/// The estimated size of a `BTreeMap`'s first node.
const MAP_BYTES: usize = 560;

/// As JSON, a value of the store `api-keys`.
#[derive(Clone, Serialize)]
pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) status: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) services: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rate: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) burst: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) plan: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) metadata: BTreeMap<String, String>,
    /// When the status next changes by itself: the key expires, or a rotation's overlap ends.
    #[serde(skip)]
    pub(super) until: Option<Moment>,
    #[serde(skip)]
    pub(super) hash: Hash,
}

impl Entry {
    pub(crate) fn is_active(&self) -> bool {
        self.status == "active"
    }

    /// Its own rate and burst, or else its plan's. A key whose plan is gone must not pass unlimited.
    pub(crate) fn rate_and_burst(
        &self,
        plans: &Plans,
    ) -> Result<(Option<String>, Option<u64>), StateError> {
        let plan = self.plan.as_deref().filter(|_| self.is_active()).map(|name| {
            plans.named(name).map_err(|_| {
                let cause = format!(
                    "the key {:?} names [plans.{name}], which the configuration lacks",
                    self.name
                );
                StateError::Unavailable(cause)
            })
        });
        Ok(match plan.transpose()? {
            Some(plan) if self.rate.is_none() => (plan.rate.clone(), plan.burst),
            _ => (self.rate.clone(), self.burst),
        })
    }

    pub(crate) fn to_json(&self, plans: &Plans) -> Result<String, StateError> {
        let (rate, burst) = self.rate_and_burst(plans)?;
        Ok(record::to_json(&Self { rate, burst, ..self.clone() }))
    }

    /// About how much memory it takes.
    pub(super) fn bytes(&self) -> usize {
        let listed =
            self.services.iter().flatten().chain(&self.rate).chain(&self.plan).chain([&self.name]);
        let texts = listed.chain(self.metadata.keys()).chain(self.metadata.values());
        let map = if self.metadata.is_empty() { 0 } else { MAP_BYTES };
        OWN_BYTES + map + texts.map(|text| TEXT_BYTES + text.len()).sum::<usize>()
    }
}
