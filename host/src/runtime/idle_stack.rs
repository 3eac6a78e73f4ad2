//! A LIFO pool for objects that are costly to make. `trim` drops those that have stayed idle.

use parking_lot::Mutex;

pub(crate) struct IdleStack<T>(Mutex<Idle<T>>);

struct Idle<T> {
    items: Vec<T>,
    /// This many at the bottom have not been taken since the last trim.
    untouched: usize,
}

impl<T> IdleStack<T> {
    /// Takes the most recently used item, which is the likeliest to be in the CPU cache.
    pub(crate) fn pop(&self) -> Option<T> {
        self.pop_if(|_| true)
    }

    pub(crate) fn pop_if(&self, is_fit: impl FnOnce(&mut T) -> bool) -> Option<T> {
        let mut idle = self.0.lock();
        let item = idle.items.pop_if(is_fit);
        idle.untouched = idle.untouched.min(idle.items.len());
        item
    }

    /// Takes the item that has been idle longest.
    pub(crate) fn pop_oldest(&self) -> Option<T> {
        let mut idle = self.0.lock();
        idle.untouched = idle.untouched.saturating_sub(1);
        (!idle.items.is_empty()).then(|| idle.items.remove(0))
    }

    /// Takes the most recently used item that fits.
    pub(crate) fn take_newest(&self, is_fit: impl FnMut(&T) -> bool) -> Option<T> {
        let mut idle = self.0.lock();
        let index = idle.items.iter().rposition(is_fit)?;
        idle.untouched -= usize::from(index < idle.untouched);
        Some(idle.items.remove(index))
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().items.len()
    }

    /// Drops the item if `most` are idle already.
    pub(crate) fn push(&self, item: T, most: usize) {
        let mut idle = self.0.lock();
        if idle.items.len() < most {
            idle.items.push(item);
        }
    }

    /// Drops what has not been taken since the last trim.
    pub(crate) fn trim(&self) {
        self.trim_to(0);
    }

    /// As `trim`, but leaves the `least` most recently used.
    pub(crate) fn trim_to(&self, least: usize) {
        let mut idle = self.0.lock();
        let untouched = idle.untouched.min(idle.items.len().saturating_sub(least));
        let unneeded: Vec<T> = idle.items.drain(..untouched).collect();
        idle.untouched = idle.items.len();
        // Unlock first: dropping the items may be slow, and must not block the owning worker.
        drop(idle);
        drop(unneeded);
    }
}

impl<T> Default for IdleStack<T> {
    fn default() -> Self {
        Self(Mutex::new(Idle { items: Vec::new(), untouched: 0 }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trimming_keeps_what_was_used_since_the_last_trim() {
        let stack = IdleStack::default();
        (1..=4).for_each(|item| stack.push(item, 3));
        stack.trim();
        let used = stack.pop().unwrap();
        stack.push(used, 3);
        stack.trim();
        assert_eq!((stack.pop(), stack.pop()), (Some(3), None));
    }
}
