//! The revocations in memory.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::{Login, LoginStatus, Revocation};

type Map<V> = HashMap<Box<str>, V, foldhash::fast::RandomState>;

/// The latest logout of one session or user at each client, and when it became known here.
type Logouts = Vec<(Arc<Revocation>, Instant)>;

/// Keeps revocations until capacity forces them out, since the gateway often does not know when the
/// revoked tokens expire.
pub(super) struct List {
    capacity: usize,
    oldest_first: VecDeque<Arc<Revocation>>,
    /// By issuer, by claim, and by the claim's value.
    index: Map<[Map<Logouts>; 2]>,
    /// Revocations up to this time may have been dropped, so tokens from then are refused.
    dropped_up_to: Option<u64>,
    /// The longest time for which any revocation had to hold.
    longest_hold: u64,
}

impl List {
    pub(super) fn new(capacity: usize) -> Self {
        let (oldest_first, index) = Default::default();
        Self { capacity, oldest_first, index, dropped_up_to: None, longest_hold: 0 }
    }

    pub(super) fn status<'a>(
        &self,
        issuer: &str,
        login: impl FnOnce() -> Login<'a>,
    ) -> LoginStatus {
        let Some([sessions, users]) = self.index.get(issuer) else { return LoginStatus::Active };
        let login = login();
        let of_session = login.sid.and_then(|sid| sessions.get(sid));
        let logouts = of_session.into_iter().chain(login.sub.and_then(|sub| users.get(sub)));
        let worst = logouts.flatten().map(|(logout, learned)| login.after(logout, *learned)).max();
        worst.unwrap_or(LoginStatus::Active)
    }

    /// Tokens that were issued up to this time may have been ended by a dropped revocation.
    pub(super) fn unknown_up_to(&self, now: impl FnOnce() -> u64) -> Option<u64> {
        self.dropped_up_to.filter(|time| now() <= time.saturating_add(self.longest_hold))
    }

    /// Returns false if the list already has this revocation, or a later one that covers it.
    pub(super) fn insert(&mut self, new: &Arc<Revocation>) -> bool {
        let known = &mut self.index.entry(new.issuer.clone()).or_default()[new.claim as usize];
        let known = known.entry(new.value.clone()).or_insert_with(|| Vec::with_capacity(1));
        if known.iter().any(|(old, _)| old.client == new.client && old.at >= new.at) {
            return false;
        }
        known.retain(|(old, _)| old.client != new.client);
        known.push((new.clone(), Instant::now()));
        self.oldest_first.push_back(new.clone());
        self.longest_hold = self.longest_hold.max(new.until.saturating_sub(new.at));
        if self.oldest_first.len() > self.capacity {
            self.drop_oldest();
        }
        true
    }

    pub(super) fn note_dropped(&mut self, up_to: u64) {
        self.dropped_up_to = self.dropped_up_to.max(Some(up_to));
    }

    /// Adds what `earlier` knows, and gives the revocations that this list lacked.
    pub(super) fn merge(&mut self, earlier: &Self) -> Vec<Arc<Revocation>> {
        self.dropped_up_to = self.dropped_up_to.max(earlier.dropped_up_to);
        self.longest_hold = self.longest_hold.max(earlier.longest_hold);
        let dropped_up_to = self.dropped_up_to;
        let recent = earlier.oldest_first.iter().filter(|it| Some(it.at) > dropped_up_to);
        recent.filter(|it| self.insert(it)).cloned().collect()
    }

    fn drop_oldest(&mut self) {
        let Some(oldest) = self.oldest_first.pop_front() else { return };
        self.note_dropped(oldest.at);
        if let Some(of_issuer) = self.index.get_mut(&oldest.issuer)
            && let known = &mut of_issuer[oldest.claim as usize]
            && let Some(logouts) = known.get_mut(&oldest.value)
        {
            logouts.retain(|(logout, _)| !Arc::ptr_eq(logout, &oldest));
            if logouts.is_empty() {
                known.remove(&oldest.value);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Claim;
    use super::*;

    fn ended(claim: Claim, value: &str, at: u64) -> Arc<Revocation> {
        let (issuer, value) = ("me".into(), value.into());
        Arc::new(Revocation { issuer, claim, value, client: None, at, until: at + 100 })
    }

    fn refuses(list: &List, id: &str, iat: Option<u64>) -> bool {
        list.status("me", || Login { sid: Some(id), sub: Some(id), iat, ..Login::default() })
            == LoginStatus::Ended
    }

    fn sessions(capacity: usize, ends: &[(&str, u64)]) -> List {
        let mut list = List::new(capacity);
        for (sid, at) in ends {
            list.insert(&ended(Claim::Sid, sid, *at));
        }
        list
    }

    #[test]
    fn the_latest_logout_of_a_user_or_a_session_counts() {
        for claim in [Claim::Sub, Claim::Sid] {
            let mut list = List::new(10);
            assert!(list.insert(&ended(claim, "u", 10)));
            assert!(list.insert(&ended(claim, "u", 20)));
            assert!(!list.insert(&ended(claim, "u", 15)));
            assert!(refuses(&list, "u", Some(20)) && refuses(&list, "u", None));
            assert!(!refuses(&list, "u", Some(21)) && !refuses(&list, "other", Some(1)));
        }
    }

    #[test]
    fn a_full_list_tells_which_time_it_has_forgotten_for_as_long_as_that_matters() {
        let list = sessions(3, &[("a", 10), ("b", 20), ("c", 30), ("d", 40)]);
        assert_eq!((list.oldest_first.len(), list.index["me"][0].len()), (3, 3));
        assert_eq!(list.unknown_up_to(|| 110), Some(10));
        assert_eq!(list.unknown_up_to(|| 111), None);
    }

    #[test]
    fn a_merge_gives_what_was_missing_but_not_what_was_dropped_for_room() {
        let earlier = sessions(9, &[("dropped", 10), ("kept", 20), ("lost", 30)]);
        let mut list = sessions(9, &[("kept", 20), ("new", 40)]);
        list.note_dropped(15);

        let missing = list.merge(&earlier);

        assert_eq!(missing.iter().map(|it| &*it.value).collect::<Vec<_>>(), ["lost"]);
        assert!(["kept", "lost", "new"].iter().all(|sid| refuses(&list, sid, None)));
    }
}
