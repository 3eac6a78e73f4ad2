//! Interns header and attribute names for the life of the process.
//!
//! Every request clones each name that a filter sets, and a `'static` name clones for free.

use std::borrow::Cow;
use std::collections::BTreeSet;

use http::HeaderName;
use parking_lot::Mutex;

/// Each name has at most 255 bytes. Names past this limit still work, but are not interned.
const MAX_NAMES: usize = 1024;

static INTERNED: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());

pub(super) fn text(name: &str) -> Cow<'static, str> {
    let mut interned = INTERNED.lock();
    if interned.len() < MAX_NAMES && !interned.contains(name) {
        interned.insert(Box::leak(name.into()));
    }
    interned.get(name).map_or_else(|| name.to_owned().into(), |text| Cow::Borrowed(*text))
}

pub(super) fn header(name: &HeaderName) -> HeaderName {
    match is_ordinary(name).then(|| text(name.as_str())) {
        Some(Cow::Borrowed(text)) => HeaderName::from_static(text),
        _ => name.clone(),
    }
}

/// Whether `HeaderName::from_static` is sure to accept the name. It panics on one that it rejects.
fn is_ordinary(name: &HeaderName) -> bool {
    name.as_str().bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_stays_itself_and_only_so_many_are_interned() {
        let unusual = ["Accept".into(), "x!#$%&'*+.^`|~".into(), "x".repeat(255)];
        for spelt in unusual.into_iter().chain((0..2 * MAX_NAMES).map(|n| format!("X-{n}"))) {
            let name = HeaderName::try_from(&spelt).unwrap();
            assert_eq!((header(&name), text(&spelt)), (name, spelt.into()));
        }
        assert_eq!(INTERNED.lock().len(), MAX_NAMES);
    }
}
