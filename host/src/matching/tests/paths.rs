use std::borrow::Cow;

use proptest::prelude::*;
use proptest::sample::select;

use super::seeded;
use crate::matching::path::{normalize, resolve, strip_segments};
use crate::matching::{escapes, readings};

fn awkward_path() -> impl Strategy<Value = String> {
    let pieces = &[
        "/", "/", "/", ".", "..", "%2e", "a", "é", ";", "%3b", "%2f", "%5C", "\\", "%25", "%C3",
        "2e",
    ];
    prop::collection::vec(select(pieces), 0..10).prop_map(|pieces| format!("/{}", pieces.concat()))
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, ..seeded() })]

    #[test]
    fn no_reading_of_an_accepted_path_climbs(raw in awkward_path()) {
        if let Ok(resolved) = resolve(&raw) {
            prop_assert!(matches!(resolve(&resolved), Ok(Cow::Borrowed(_))));
            for reading in readings::Readings::of(&resolved, Default::default()).others().chain([normalize(&resolved).into()]) {
                prop_assert!(reading.split('/').all(|name| escapes::decode(name) != ".."));
            }
        }
    }

    #[test]
    fn stripping_and_normalizing_commute(raw in awkward_path(), count in 0..3_usize) {
        if let Ok(resolved) = resolve(&raw) {
            let normal = normalize(&resolved);
            prop_assert_eq!(normalize(&normal), &*normal);
            prop_assert_eq!(normalize(strip_segments(&resolved, count)), strip_segments(&normal, count));
        }
    }
}
