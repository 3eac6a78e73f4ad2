//! Shares equal values that are costly to build, such as compiled regexes.
//!
//! The table has only weak references, so it keeps no value alive. The entries of dropped values
//! are removed whenever the table has doubled, which takes constant time for each value built.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) struct Interner<K, V>(Mutex<Table<K, V>>);

struct Table<K, V> {
    values: HashMap<K, Weak<V>>,
    /// How many entries the last cleanup left.
    last_alive: usize,
}

impl<K, V> Default for Interner<K, V> {
    fn default() -> Self {
        Self(Mutex::new(Table { values: HashMap::new(), last_alive: 0 }))
    }
}

impl<K: Eq + Hash, V> Interner<K, V> {
    /// The value for `key`, if anything still holds it.
    pub(crate) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().values.get(key)?.upgrade()
    }

    /// Call this after `get` has found nothing. The value is built in between, without the lock.
    pub(crate) fn insert(&self, key: K, value: V) -> Arc<V> {
        let (value, mut table) = (Arc::new(value), self.0.lock());
        if table.values.len() >= 2 * table.last_alive {
            table.values.retain(|_, value| value.strong_count() > 0);
            table.last_alive = table.values.len();
        }
        table.values.insert(key, Arc::downgrade(&value));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shared_while_it_is_held_and_then_forgotten() {
        let interner = Interner::default();
        let held = interner.insert(0, "held");
        (1..1000).for_each(|key| drop(interner.insert(key, "dropped")));

        assert!(Arc::ptr_eq(&interner.get(&0).unwrap(), &held));
        assert_eq!(interner.get(&999), None);
        assert!(interner.0.lock().values.len() <= 3);
    }
}
