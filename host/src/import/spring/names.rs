//! Names that must differ from each other.

use std::collections::HashMap;

/// Each name that is taken, with the last number that was put after it.
#[derive(Default)]
pub(super) struct Names(HashMap<String, usize>);

impl Names {
    /// `wanted` if that is free, and else a free `wanted-NUMBER`, from `first_number` on.
    pub(super) fn take(&mut self, wanted: &str, first_number: usize) -> String {
        let mut name = wanted.to_owned();
        while self.0.contains_key(&name) {
            let number = self.0.entry(wanted.to_owned()).or_default();
            *number = first_number.max(*number + 1);
            name = format!("{wanted}-{number}");
        }
        self.0.insert(name.clone(), 0);
        name
    }
}
