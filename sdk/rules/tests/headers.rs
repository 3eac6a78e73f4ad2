//! Rules about headers that no black-box test reaches in full.

use gatewright_rules::headers::is_valid_name;
use http::HeaderName;

#[test]
fn a_valid_name_is_one_that_the_http_crate_takes() {
    let names = ('\0'..='\u{100}').map(|character| format!("a{character}")).chain([String::new()]);
    for name in names {
        assert_eq!(is_valid_name(&name), HeaderName::try_from(&name).is_ok(), "{name:?}");
    }
}
