//! Splitting traffic among the routes of a group.

use std::ops::Range;

use foldhash::HashMap;
use schemars::JsonSchema;
use serde::Deserialize;

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a table such as { group = \"orders\", weight = 9 }")]
pub(super) struct Weight {
    /// The routes that share the requests. Required.
    pub(super) group: String,
    /// This route's share. Required.
    pub(super) weight: u32,
}

/// The range of random draws that select one route of a weight group.
#[derive(Debug)]
pub(super) struct Share {
    group: u64,
    tickets: Range<u64>,
    total: u64,
}

impl Share {
    /// Each route's share, given each route's weight.
    pub(super) fn of_each<'a>(
        weights: impl Iterator<Item = Option<&'a Weight>>,
    ) -> Vec<Option<Self>> {
        let mut groups = HashMap::<&str, usize>::default();
        let mut totals = Vec::new();
        let tickets: Vec<_> = weights
            .map(|weight| {
                let weight = weight?;
                let group = *groups.entry(&weight.group).or_insert_with(|| {
                    totals.push(0);
                    totals.len() - 1
                });
                let start = totals[group];
                totals[group] += u64::from(weight.weight);
                Some((group, start..totals[group]))
            })
            .collect();
        let share = |(group, tickets)| Self { group: group as u64, tickets, total: totals[group] };
        tickets.into_iter().map(|tickets| tickets.map(share)).collect()
    }

    pub(super) fn wins(&self, draw: u64) -> bool {
        let ticket = draw_for_group(draw, self.group).checked_rem(self.total);
        ticket.is_some_and(|ticket| self.tickets.contains(&ticket))
    }

    pub(super) fn is_zero(&self) -> bool {
        self.tickets.is_empty()
    }
}

/// SplitMix64, so that one random number gives each group a draw of its own.
fn draw_for_group(draw: u64, group: u64) -> u64 {
    let mut mixed = draw.wrapping_add(group.wrapping_mul(0x9e37_79b9_7f4a_7c15));
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}
