//! How much each client, or each route, holds of one resource.

use std::collections::BTreeSet;

use foldhash::HashMap;

/// Permits are numbered in the order that they were asked for.
pub(super) type PermitId = u64;

#[derive(Default)]
pub(super) struct Holdings {
    by_holder: HashMap<u64, Holding>,
    /// The holders that have a revocable permit, by their amounts.
    ranking: BTreeSet<(usize, u64)>,
}

#[derive(Default)]
struct Holding {
    amount: usize,
    revocable: BTreeSet<PermitId>,
}

/// What one permit adds to its holders.
#[derive(Clone, Copy, Default)]
pub(super) struct Charge {
    pub(super) amount: usize,
    pub(super) is_revocable: bool,
}

impl Holdings {
    pub(super) fn amount(&self, holder: u64) -> usize {
        self.by_holder.get(&holder).map_or(0, |holding| holding.amount)
    }

    /// The amount of whoever holds most, and its revocable permits, oldest first.
    pub(super) fn heaviest(&self) -> Option<(usize, &BTreeSet<PermitId>)> {
        let (amount, holder) = self.ranking.last()?;
        Some((*amount, &self.by_holder.get(holder)?.revocable))
    }

    pub(super) fn replace(&mut self, holder: u64, permit: PermitId, old: Charge, new: Charge) {
        let holding = self.by_holder.entry(holder).or_default();
        self.ranking.remove(&(holding.amount, holder));
        holding.amount = holding.amount - old.amount + new.amount;
        match new.is_revocable && new.amount > 0 {
            true => holding.revocable.insert(permit),
            false => holding.revocable.remove(&permit),
        };
        if !holding.revocable.is_empty() {
            self.ranking.insert((holding.amount, holder));
        } else if holding.amount == 0 {
            self.by_holder.remove(&holder);
        }
    }
}
