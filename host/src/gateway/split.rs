//! Shares a route's requests among its upstreams, by weight.

use std::sync::Arc;

use crate::config::balancing::HashOn;
use crate::exchange::Exchange;
use crate::upstream::{self, Call, Upstream, UpstreamPolicy};

pub(super) struct Split {
    pub(super) sides: Vec<Side>,
    /// Empty if every request is drawn anew.
    pub(super) sticky: Vec<HashOn>,
}

pub(super) struct Side {
    pub(super) weight: u32,
    pub(super) upstream: Arc<Upstream>,
    /// The route's own upstream policy. `None` if it overrides nothing.
    pub(super) policy: Option<Box<UpstreamPolicy>>,
}

impl Split {
    pub(super) fn side_of(&self, upstream: &Arc<Upstream>) -> Option<&Side> {
        self.sides.iter().find(|side| Arc::ptr_eq(&side.upstream, upstream))
    }

    /// Rendezvous hashing on the upstreams' names. So every gateway and route puts a key on the same
    /// side, and a side whose share grows loses nobody.
    pub(super) fn choose(&self, exchange: &mut Exchange) -> Option<&Side> {
        if self.sides.len() < 2 {
            return self.sides.first();
        }
        let key = upstream::affinity(&self.sticky, &Call::of(exchange));
        let distance = |side: &Side| {
            let name = upstream::stable_hash(side.upstream.name.as_bytes());
            upstream::distance(key.unwrap_or_else(|| fastrand::u64(..)), name)
                / f64::from(side.weight)
        };
        let open = self.sides.iter().filter(|side| side.weight > 0);
        let (side, _) = open.map(|it| (it, distance(it))).min_by(|a, b| a.1.total_cmp(&b.1))?;
        exchange.facts.side = Some(side.upstream.name.clone());
        Some(side)
    }
}
