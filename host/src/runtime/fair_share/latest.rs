//! The latest items within a budget, which one client cannot flush.

use std::collections::{BTreeMap, VecDeque};

use foldhash::{HashMap, HashSet};

use super::ClientId;

/// A client that holds more than this part of the budget gives way first. Among the others the oldest
/// item does, or each would soon keep only its very last.
const SHARE: usize = 8;

pub(crate) struct Latest<T> {
    budget: usize,
    used: usize,
    /// By their numbers, which rise.
    items: BTreeMap<u64, (ClientId, usize, T)>,
    next_number: u64,
    holdings: HashMap<ClientId, (usize, VecDeque<u64>)>,
    /// Those above their share, of which there are at most `SHARE`.
    heavy: HashSet<ClientId>,
}

impl<T> Latest<T> {
    pub(crate) fn new(budget: usize) -> Self {
        let (items, holdings, heavy) = Default::default();
        Self { budget, used: 0, items, next_number: 0, holdings, heavy }
    }

    pub(crate) fn add(&mut self, client: ClientId, size: usize, item: T) {
        self.next_number += 1;
        self.items.insert(self.next_number, (client, size, item));
        let (held, numbers) = self.holdings.entry(client).or_default();
        (*held, self.used) = (*held + size, self.used + size);
        numbers.push_back(self.next_number);
        if *held > self.budget / SHARE {
            self.heavy.insert(client);
        }
        while self.used > self.budget && self.drop_one().is_some() {}
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = &T> {
        self.items.values().rev().map(|(_, _, item)| item)
    }

    fn drop_one(&mut self) -> Option<()> {
        let heaviest = self.heavy.iter().max_by_key(|it| self.holdings.get(*it).map(|it| it.0));
        let client = *heaviest.or_else(|| self.items.values().next().map(|it| &it.0))?;
        let (held, numbers) = self.holdings.get_mut(&client)?;
        let (_, size, _) = self.items.remove(&numbers.pop_front()?)?;
        (*held, self.used) = (*held - size, self.used - size);
        if *held <= self.budget / SHARE {
            self.heavy.remove(&client);
        }
        if numbers.is_empty() {
            self.holdings.remove(&client);
        }
        Some(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_drops_its_own_items_and_otherwise_the_oldest_goes() {
        let mut latest = Latest::new(80);
        latest.add(ClientId::of_caller("light"), 1, 0);
        (1..1000).for_each(|item| latest.add(ClientId::of_caller("flood"), 1, item));
        assert_eq!((latest.newest_first().count(), latest.newest_first().last()), (80, Some(&0)));

        (1000..1080).for_each(|item| latest.add(ClientId::of_caller(item / 2), 1, item));

        assert!(latest.newest_first().copied().eq((1000..1080).rev()));
        assert_eq!((latest.holdings.len(), latest.heavy.len()), (40, 0));
    }
}
