//! Header names that last as long as the process. Copying one counts no references, and a request
//! copies the name of each header that a filter sets several times.

use std::collections::BTreeSet;

use http::HeaderName;
use parking_lot::Mutex;

/// Of up to 255 bytes each. Further names work as well, but are slower.
const MAX_NAMES: usize = 1024;

static KEPT: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());

pub(super) fn keep(name: &HeaderName) -> HeaderName {
    let mut kept = KEPT.lock();
    if kept.len() < MAX_NAMES && !kept.contains(name.as_str()) && is_ordinary(name) {
        kept.insert(Box::leak(name.as_str().into()));
    }
    kept.get(name.as_str()).map_or_else(|| name.clone(), |text| HeaderName::from_static(text))
}

/// `from_static` panics at a name that it does not take.
fn is_ordinary(name: &HeaderName) -> bool {
    name.as_str().bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_stays_itself_and_only_so_many_are_kept() {
        let unusual = ["Accept".into(), "x!#$%&'*+.^`|~".into(), "x".repeat(255)];
        for text in unusual.into_iter().chain((0..2 * MAX_NAMES).map(|n| format!("X-{n}"))) {
            let name = HeaderName::try_from(text).unwrap();
            assert_eq!(keep(&name), name);
        }
        assert_eq!(KEPT.lock().len(), MAX_NAMES);
    }
}
