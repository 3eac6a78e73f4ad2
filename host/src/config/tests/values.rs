use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::*;
use crate::config::node::Node;
use crate::config::{Size, Time, nearest, read};

fn value<T: DeserializeOwned>(written: &str) -> T {
    let text = format!("v = {written}");
    let root = Node::parse_strictly(&text, Path::new("a.toml"), &variables).unwrap();
    root.get("v").unwrap().value.read().unwrap()
}

#[test]
fn references_expand_once() {
    for (written, expanded) in [
        ("a${FOUR}b${FOUR}", "a4b4"),
        ("${FOUR:-5} ${UNSET:-a:-b} ${EMPTY:-c} [${EMPTY}${UNSET:-}]", "4 a:-b c []"),
        ("${INDIRECT}", "${SECRET}"),
        ("$${FOUR} $1 $name $$ {a} $", "${FOUR} $1 $name $$ {a} $"),
    ] {
        assert_eq!(value::<String>(&format!("'{written}'")), expanded);
    }
}

#[test]
fn a_reference_may_stand_for_a_number_or_a_boolean() {
    assert_eq!(value::<Vec<u16>>("['${FOUR}', '${UNSET:-80}', 0x10, 1_000]"), [4, 80, 16, 1000]);
    assert_eq!(value::<f64>("'${FOUR}.5'"), 4.5);
    assert_eq!(value::<Option<bool>>("'${NO}'"), Some(false));
}

#[test]
fn durations_and_sizes_carry_units() {
    let times: Vec<Time> = value("['250ms', '1.5s', '2 m', '1h', '1d']");
    let expected = [250, 1_500, 120_000, 3_600_000, 86_400_000];
    assert_eq!(times, expected.map(|millis| Time(Duration::from_millis(millis))));
    let sizes: Vec<Size> = value("['0B', '1.5KiB', '1MiB', '5GiB', '2KB', '1MB', '1GB']");
    assert_eq!(sizes, [0, 1536, 1 << 20, 5 << 30, 2_000, 1_000_000, 1_000_000_000].map(Size));
}

#[test]
fn a_datetime_is_a_string() {
    assert_eq!(value::<String>("2030-01-02 03:04:05+01:00"), "2030-01-02T03:04:05+01:00");
}

#[test]
fn other_files_get_the_same_errors() {
    let error = read::<BTreeMap<u16, Vec<bool>>>("404 = [true, 1]", Path::new("cases.toml"));
    let expected = "cases.toml:1:14: 404: expected true or false, found a number";
    assert_eq!(error.unwrap_err().one_line(), expected);
}

#[test]
fn only_a_close_spelling_is_suggested() {
    let names = ["api-key", "rate-limit", "logging"];
    assert_eq!(nearest("RateLimit", names), Some("rate-limit"));
    assert_eq!(nearest("tenant", names), None);
}
