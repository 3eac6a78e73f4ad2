//! The one owner of what outlives a reload.
//!
//! Values are filed by type and name: the `Upstream` named "orders", the `RouteMetrics` of route "api".
//! A load builds each value from the file alone, and passes it through its [`Carryover`], which
//! finds the value of the same type and name that is being served. [`Inherit`] then says what the
//! new one takes over from it, which may be everything.
//!
//! A load only reads the served values, and files its own apart. They replace the served ones as a
//! whole when its generation is activated. So a load that fails or is discarded changes nothing,
//! and a value that the new file does not ask for is freed with the last generation that used it.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

/// The values that one generation hands to the next.
#[derive(Default)]
pub(crate) struct Kept(HashMap<(TypeId, String), Arc<dyn Any + Send + Sync>>);

/// One load's view of the served values, and the values that it will hand on.
pub(crate) struct Carryover {
    served: Arc<Kept>,
    next: Mutex<Kept>,
}

/// A value that takes over state from the one that it replaces.
pub(crate) trait Inherit: Any + Send + Sync {
    /// Gives what is to be served: `served` itself, or `self` with parts of it. Must not change
    /// `served`, since the load may yet fail.
    fn inherit(self, served: &Arc<Self>) -> Arc<Self>;
}

/// Tells whether something has changed: it keeps its revision across a reload only if it has not.
/// No revision is given out twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Revision(u64);

impl Carryover {
    pub(crate) fn new(served: Arc<Kept>) -> Self {
        Self { served, next: Mutex::default() }
    }

    pub(crate) fn carry<T: Inherit>(&self, name: &str, new: T) -> Arc<T> {
        match self.served(name) {
            Some(served) => self.keep(name, new.inherit(&served)),
            None => self.keep(name, Arc::new(new)),
        }
    }

    /// For state that no setting affects, such as counters.
    pub(crate) fn get_or<T: Any + Send + Sync>(
        &self,
        name: &str,
        make: impl FnOnce() -> T,
    ) -> Arc<T> {
        self.keep(name, self.served(name).unwrap_or_else(|| Arc::new(make())))
    }

    /// The served revision if `value` equals the one that is served, or else a new one.
    pub(crate) fn revision<T: Any + Send + Sync + PartialEq>(
        &self,
        name: &str,
        value: T,
    ) -> Revision {
        let same = self.served::<(T, Revision)>(name).filter(|served| served.0 == value);
        let revision = same.map_or_else(Revision::next, |served| served.1);
        self.keep(name, Arc::new((value, revision))).1
    }

    /// With `keep`, for a value that should not be built unless it is needed.
    pub(crate) fn served<T: Any + Send + Sync>(&self, name: &str) -> Option<Arc<T>> {
        self.served.0.get(&(TypeId::of::<T>(), name.to_owned()))?.clone().downcast().ok()
    }

    pub(crate) fn keep<T: Any + Send + Sync>(&self, name: &str, value: Arc<T>) -> Arc<T> {
        self.next.lock().0.insert((TypeId::of::<T>(), name.to_owned()), value.clone());
        value
    }

    pub(crate) fn finish(self) -> Arc<Kept> {
        Arc::new(self.next.into_inner())
    }
}

impl Revision {
    pub(crate) fn next() -> Self {
        static LAST: AtomicU64 = AtomicU64::new(0);
        Self(LAST.fetch_add(1, Relaxed))
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load<T>(served: &Arc<Kept>, build: impl FnOnce(&Carryover) -> T) -> (T, Arc<Kept>) {
        let carryover = Carryover::new(served.clone());
        (build(&carryover), carryover.finish())
    }

    #[test]
    fn a_value_lasts_while_each_generation_asks_for_it() {
        let (value, first) = load(&Arc::default(), |it| Arc::downgrade(&it.get_or("a", || 1)));
        let (again, second) = load(&first, |it| (*it.get_or("a", || 2), *it.get_or("b", || 3)));
        assert_eq!(again, (1, 3));

        let (_, _third) = load(&second, |it| it.get_or("b", || 4));
        drop((first, second));
        assert!(value.upgrade().is_none());
    }

    #[test]
    fn a_revision_changes_with_a_served_value_and_never_comes_back() {
        let (first, served) = load(&Arc::default(), |it| it.revision("a", "old"));
        let (_, _discarded) = load(&served, |it| it.revision("a", "new"));
        assert_eq!(load(&served, |it| it.revision("a", "old")).0, first);

        let (second, served) = load(&served, |it| it.revision("a", "new"));
        let (third, _) = load(&served, |it| it.revision("a", "old"));
        assert!(first != second && first != third && second != third);
    }
}
