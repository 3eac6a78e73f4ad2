//! The revocations in memory.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::Revocation;
use crate::identity::Claims;

type Map<V> = HashMap<Box<str>, V, foldhash::fast::RandomState>;

/// What a token or a cookie says of the login that it came from.
pub(in crate::identity) struct Login<'a> {
    pub(in crate::identity) sid: Option<&'a str>,
    pub(in crate::identity) sub: Option<&'a str>,
    pub(in crate::identity) iat: Option<u64>,
    /// When the user logged in. Unlike `iat`, a refresh does not move it.
    pub(in crate::identity) auth_time: Option<u64>,
}

pub(in crate::identity) fn login_of(claims: &Claims) -> Login<'_> {
    let text = |pointer| claims.text(pointer).filter(|text| !text.is_empty());
    let time = |pointer| text(pointer)?.parse::<f64>().ok().map(|time| time as u64);
    Login {
        // Older Keycloaks have only the second.
        sid: text("/sid").or_else(|| text("/session_state")),
        sub: text("/sub"),
        iat: time("/iat"),
        auth_time: time("/auth_time"),
    }
}

pub(super) struct List {
    capacity: usize,
    oldest_first: VecDeque<Arc<Revocation>>,
    /// By issuer, by claim, and by the claim's value.
    index: Map<[Map<Arc<Revocation>>; 2]>,
    /// The oldest entry when the list was last full. What came before it may have been dropped, so
    /// no token from before it is believed.
    horizon: Option<Arc<Revocation>>,
}

impl List {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, oldest_first: VecDeque::new(), index: Map::default(), horizon: None }
    }

    pub(super) fn has_ended<'a>(&self, issuer: &str, login: impl FnOnce() -> Login<'a>) -> bool {
        let Some([sessions, users]) = self.index.get(issuer) else { return false };
        let Login { sid, sub, iat, auth_time } = login();
        let predates = |end: &Arc<Revocation>| iat.is_none_or(|iat| iat <= end.at);
        // Keycloak can give a browser's next login the `sid` of the one that has ended.
        let began_before = |end: &Arc<Revocation>| auth_time.is_none_or(|time| time <= end.at);
        sid.and_then(|sid| sessions.get(sid)).is_some_and(began_before)
            || sub.and_then(|sub| users.get(sub)).is_some_and(predates)
            || self.horizon.as_ref().is_some_and(predates)
    }

    /// Tells whether it is news.
    pub(super) fn insert(&mut self, new: Revocation) -> bool {
        let known = &mut self.index.entry(new.issuer.clone()).or_default()[new.claim as usize];
        if known.get(&new.value).is_some_and(|old| old.at >= new.at) {
            return false;
        }
        let new = Arc::new(new);
        known.insert(new.value.clone(), new.clone());
        self.oldest_first.push_back(new);
        if self.oldest_first.len() > self.capacity {
            self.forget_oldest();
        }
        if self.oldest_first.len() == self.capacity {
            self.horizon = self.oldest_first.front().cloned();
        }
        true
    }

    pub(super) fn forget_expired(&mut self, now: u64) {
        while self.oldest_first.front().is_some_and(|oldest| oldest.until < now) {
            self.forget_oldest();
        }
        self.horizon.take_if(|horizon| horizon.until < now);
    }

    fn forget_oldest(&mut self) {
        if let Some(oldest) = self.oldest_first.pop_front()
            && let Some(of_issuer) = self.index.get_mut(&oldest.issuer)
            && let known = &mut of_issuer[oldest.claim as usize]
            && known.get(&oldest.value).is_some_and(|latest| Arc::ptr_eq(latest, &oldest))
        {
            known.remove(&oldest.value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Claim;
    use super::*;

    fn ended(claim: Claim, value: &str, at: u64) -> Revocation {
        Revocation { issuer: "me".into(), claim, value: value.into(), at, until: at + 100 }
    }

    fn refuses(list: &List, id: &str, iat: Option<u64>) -> bool {
        list.has_ended("me", || Login { sid: Some(id), sub: Some(id), iat, auth_time: None })
    }

    #[test]
    fn a_users_latest_logout_counts_until_it_expires() {
        let mut list = List::new(10);
        assert!(list.insert(ended(Claim::Sub, "u", 10)));
        assert!(list.insert(ended(Claim::Sub, "u", 20)));
        assert!(!list.insert(ended(Claim::Sub, "u", 15)));
        list.forget_expired(111);
        assert!(refuses(&list, "u", Some(20)) && refuses(&list, "u", None));
        assert!(!refuses(&list, "u", Some(21)));
        list.forget_expired(121);
        assert!(!refuses(&list, "u", None));
    }

    #[test]
    fn a_full_list_refuses_what_is_older_than_it_remembers() {
        let mut list = List::new(3);
        for (sid, at) in [("a", 10), ("b", 20), ("c", 30), ("d", 40)] {
            list.insert(ended(Claim::Sid, sid, at));
        }
        assert_eq!((list.oldest_first.len(), list.index["me"][0].len()), (3, 3));
        assert!(refuses(&list, "a", Some(9)));
        assert!(!refuses(&list, "other", Some(21)));
        list.forget_expired(121);
        assert!(!refuses(&list, "other", None));
    }
}
