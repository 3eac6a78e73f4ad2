//! The SDK's fake host does what the gateway does.
//!
//! A case is a client's request, an upstream's answer and a script for the guest `scripted`. It runs
//! on the real binary and on the fake host, and each run gives a transcript: what every hook saw,
//! what every step gave, what the upstream got and what the client got. The two must be equal.

mod cases;
mod fake;
mod real;

use std::cell::RefCell;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue};
use proptest::test_runner::TestCaseError;
use scripted::{Half, Hook, KEYS, Script, Step, Streaming, Text, describe_bytes, describe_headers};

use self::cases::{Answer, Case, Content, Head};
use self::real::Real;
use super::host_call_sequences::runner;

const CASES: u32 = 500;
/// Small, so that short bodies meet it.
const BODY_LIMIT: usize = 256;

/// What both hosts are configured with.
#[derive(Clone, Copy)]
struct Setup {
    /// The client is a trusted proxy, the plugin has the identity grant, and the route preserves
    /// `Host`.
    is_permissive: bool,
    time_limit: Duration,
}

impl Setup {
    const STRICT: Self = Self { is_permissive: false, time_limit: Duration::from_secs(30) };
}

/// What happened to a request that reached the filter.
struct Transcript {
    /// The filter's lines for each of `KEYS`.
    traces: Vec<Option<Vec<String>>>,
    upstream_got: Option<String>,
    /// `None` if the response was broken off.
    client_got: Option<String>,
}

impl Transcript {
    fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for (key, trace) in KEYS.iter().zip(&self.traces) {
            lines.extend(trace.iter().flatten().map(|line| format!("{key}: {line}")));
        }
        lines.extend(self.upstream_got.iter().map(|got| format!("the upstream got {got}")));
        lines.push(format!("the client got {}", self.client_got.as_deref().unwrap_or("cut off")));
        lines
    }
}

/// The fake host does not frame chunks, so `transfer-encoding` is left out.
fn describe_request(start: &str, mut headers: HeaderMap, body: &[u8]) -> String {
    headers.remove("transfer-encoding");
    format!("{start}; {}; {}", describe_headers(&headers), describe_bytes(body))
}

/// Also leaves out what the gateway's HTTP server writes: the date, and whether it closes.
fn describe_response(status: u16, mut headers: HeaderMap, body: &[u8]) -> String {
    headers.remove("date");
    headers.remove("connection");
    describe_request(&status.to_string(), headers, body)
}

fn header_map(fields: &[(impl AsRef<str>, impl AsRef<[u8]>)]) -> HeaderMap {
    let parse = |name: &str, value| {
        (HeaderName::try_from(name).unwrap(), HeaderValue::from_bytes(value).unwrap())
    };
    fields.iter().map(|(name, value)| parse(name.as_ref(), value.as_ref())).collect()
}

/// Runs a case on both hosts. Gives the transcript that they agree on, or else their differences.
fn compare(real: &Real, setup: Setup, case: &Case) -> Result<Vec<String>, String> {
    let on_gateway = real.run(case);
    let id = on_gateway.as_ref().and_then(|it| it.traces[0].as_ref()?.first());
    let on_fake = fake::run(setup, case, id.map_or("", String::as_str));
    let [on_gateway, on_fake] = [on_gateway, on_fake]
        .map(|run| run.map_or_else(|| vec!["the request is refused".into()], |it| it.lines()));
    let only = |host: &str, own: &[String], other: &[String]| {
        let lines = own.iter().filter(|line| !other.contains(line)).take(4);
        lines.map(|line| format!("\n{host}: {line}")).collect::<String>()
    };
    if on_gateway != on_fake {
        return Err(
            only("gateway", &on_gateway, &on_fake) + &only("   fake", &on_fake, &on_gateway)
        );
    }
    Ok(on_gateway)
}

fn agree_on_generated_cases(setup: Setup, expected: &[&str]) {
    let real = Real::start(setup);
    let unseen = RefCell::new(Vec::from(expected));

    let outcome = runner(CASES).run(&cases::any_case(), |case| {
        let lines = compare(&real, setup, &case).map_err(TestCaseError::fail)?;
        unseen.borrow_mut().retain(|part| !lines.iter().any(|line| line.contains(part)));
        Ok(())
    });

    outcome.unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(unseen.into_inner(), [""; 0], "no generated case led to these");
}

#[test]
fn the_hosts_agree_when_nothing_is_granted_or_trusted() {
    let expected = [
        "the request is refused",
        "the upstream got HEAD",
        "the client got 204",
        "the client got 304",
        "the client got cut off",
        "Err(Denied)",
        "Err(TooLarge)",
        "body-too-large",
        "bad-response",
        "streamed =",
    ];
    agree_on_generated_cases(Setup::STRICT, &expected);
}

#[test]
fn the_hosts_agree_behind_a_trusted_proxy_with_the_identity_grant() {
    let expected = ["client.ip = \"203.0.113.9\"", "\"https\"", "subject.issuer =", "x-user-id:"];
    agree_on_generated_cases(Setup { is_permissive: true, ..Setup::STRICT }, &expected);
}

#[test]
fn the_hosts_agree_on_a_hook_that_waits_too_long() {
    let setup = Setup { time_limit: Duration::from_secs(2), ..Setup::STRICT };
    let real = Real::start(setup);
    let call = |timeout_ms| Step::Send {
        upstream: "silent".into(),
        method: "GET".into(),
        target: "/".into(),
        header: ("x-a".into(), Text::Filler(1)),
        body: Text::Filler(0),
        timeout_ms,
    };
    let after_edits = |step| {
        let edit = |half| Step::SetHeader(half, "x-a".into(), Text::Filler(1));
        let note = Step::SetAttribute("note".into(), Text::Filler(1));
        Hook {
            steps: vec![edit(Half::Request), edit(Half::Response), note, step],
            ..Hook::default()
        }
    };
    let in_request = |step| Script { request: after_edits(step), ..Script::default() };
    let in_response = |step| Script { response: after_edits(step), ..Script::default() };

    for (script, ending) in [
        (in_request(call(Some(10))), "the client got 200"),
        (in_request(call(None)), "the client got 504"),
        (in_response(call(None)), "the client got 504"),
        (in_response(Step::StreamBody(Half::Response, Streaming::Wait)), "the client got cut off"),
    ] {
        let head = Head { method: "GET", target: "/".into(), host: "a.test", headers: Vec::new() };
        let answer = Answer { status: 200, headers: Vec::new(), content: Content::plain("hello") };
        let case = Case { head, content: None, answer, script };
        let lines = compare(&real, setup, &case).unwrap_or_else(|it| panic!("{it}\n{case:?}"));
        assert!(lines.last().unwrap().starts_with(ending), "{lines:#?}");
    }
}
