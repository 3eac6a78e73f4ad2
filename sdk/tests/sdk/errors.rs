use gatewright_sdk::prelude::*;

#[derive(Debug)]
struct Outer(std::fmt::Error);

impl std::fmt::Display for Outer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("outer")
    }
}

impl std::error::Error for Outer {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

#[test]
fn any_error_converts_with_its_causes() {
    let error = Error::from(Outer(std::fmt::Error));
    assert_eq!(error.to_string(), format!("outer: {}", std::fmt::Error));
    assert_eq!(error.kind(), ErrorKind::Other);
}

#[test]
fn context_keeps_the_kind() {
    let failed: Result<()> = Err(Error::new(ErrorKind::TimedOut, "no answer"));
    assert_eq!(
        failed.context("billing"),
        Err(Error::new(ErrorKind::TimedOut, "billing: no answer"))
    );
}

#[test]
fn a_json_error_does_not_quote_the_body() {
    let error = Reply::new(StatusCode::OK).with_body(r#""hunter2""#).json::<u8>().unwrap_err();
    assert_eq!(error.to_string(), "the JSON does not have the expected shape at line 1, column 9");
}
