//! Generates cases. Values come from short lists, so that the steps of one case meet each other.

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use scripted::{Ending, Half, Hook, Script, Step, Streaming, Text};

use super::BODY_LIMIT;
use crate::support::gzip;

#[derive(Clone, Debug)]
pub(super) struct Case {
    pub(super) head: Head,
    /// The request's body.
    pub(super) content: Option<Content>,
    pub(super) answer: Answer,
    pub(super) script: Script,
}

#[derive(Clone, Debug)]
pub(super) struct Head {
    pub(super) method: &'static str,
    pub(super) target: String,
    pub(super) host: &'static str,
    pub(super) headers: Vec<Field>,
}

/// What the upstream answers, both to the request and to the filter's own calls.
#[derive(Clone, Debug)]
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: Vec<Field>,
    pub(super) content: Content,
}

/// A body, with the header that says how it is encoded.
#[derive(Clone, Debug)]
pub(super) struct Content {
    pub(super) chunks: Vec<Vec<u8>>,
    pub(super) has_length: bool,
    pub(super) encoding: Option<Field>,
}

type Field = (&'static str, &'static str);

impl Content {
    pub(super) fn plain(text: &str) -> Self {
        Self { chunks: vec![text.into()], has_length: true, encoding: None }
    }
}

const METHODS: &[&str] =
    &["GET", "GET", "POST", "POST", "PUT", "HEAD", "DELETE", "OPTIONS", "PURGE"];
const HOSTS: &[&str] = &["a.test", "A.test:8080", "[::1]:81", "127.0.0.1"];
const BAD_HOSTS: &[&str] = &["a:b", "", "a b", "user@a", "a/b", "a.test:123456", "a+b", "[x]"];
const SEGMENTS: &[&str] = &["a", "b", "", "%41", "%2f", "a;v=1", "%c3%a9", "a.b", "~x"];
const ODD_SEGMENTS: &[&str] = &["%zz", "%", "%00", ".", "..", "%2e%2E", "..;", "..%2F", ".;x"];
const QUERIES: &[&str] = &["", "a=1", "q=%20x&b", "%zz", "a?b"];

/// What a client may send. Some entries are two lines, which mean something only together.
const CLIENT_HEADERS: &[&[Field]] = &[
    &[("X-A", "1")],
    &[("x-a", "2, 3")],
    &[("Cookie", "a=1")],
    &[("X-Real-IP", "198.51.100.1")],
    &[("X_Real_IP", "198.51.100.2")],
    &[("X-Forwarded-For", "203.0.113.9")],
    &[("X-Forwarded-For", "unknown, 127.0.0.1")],
    &[("X-Forwarded-Proto", "https")],
    &[("X-Forwarded-Host", "public.test")],
    &[("X-Forwarded_Port", "1")],
    &[("Forwarded", "for=\"[2001:db8::1]\";proto=https")],
    &[("Via", "1.1 edge")],
    &[("X-User-Id", "forged")],
    &[("x_user.issuer", "forged")],
    &[("Connection", "x-a, host")],
    &[("Keep-Alive", "timeout=5")],
    &[("Proxy_Authorization", "secret")],
    &[("TE", "trailers")],
    &[("Trailer", "x-b")],
    &[("Upgrade", "websocket"), ("Connection", "upgrade")],
    &[("Upgrade", "h2c")],
    &[("Max-Forwards", "0")],
    &[("Max-Forwards", "2")],
    &[("Content-MD5", "abc")],
    &[("traceparent", "01-0123456789abcdef0123456789abcdef-00f067aa0ba902b7-01")],
];

const UPSTREAM_HEADERS: &[Field] = &[
    ("x-a", "from the upstream"),
    ("x-b", "1"),
    ("set-cookie", "a=1"),
    ("connection", "x-b"),
    ("keep-alive", "timeout=60"),
    ("proxy-authenticate", "Basic"),
    ("upgrade", "TLS/1.3"),
    ("content-digest", "sha-256=:abc:"),
    ("x-user-id", "anyone"),
];

/// The headers that a filter reads and edits.
const NAMES: &[&str] = &[
    "x-a",
    "x-a",
    "X-A",
    "x-b",
    "X-User-Id",
    "x_consumer",
    "x-user-issuer",
    "x-forwarded-for",
    "x-real-ip",
    "host",
    "content-length",
    "content-encoding",
    "connection",
    "expect",
    "proxy-authorization",
    "a b",
    "",
];

fn owned(texts: &'static [&'static str]) -> impl Strategy<Value = String> {
    select(texts).prop_map(String::from)
}

/// `odd` of a hundred segments are such as a rule refuses or resolves.
fn path(odd: u32) -> impl Strategy<Value = String> {
    let segment = prop_oneof![100 - odd => select(SEGMENTS), odd => select(ODD_SEGMENTS)];
    vec(segment, 0..4).prop_map(|segments| format!("/{}", segments.join("/")))
}

fn target(odd: u32) -> impl Strategy<Value = String> {
    (path(odd), option::of(select(QUERIES))).prop_map(|(path, query)| match query {
        Some(query) => format!("{path}?{query}"),
        None => path,
    })
}

fn head() -> impl Strategy<Value = Head> {
    let host = prop_oneof![40 => select(HOSTS), 1 => select(BAD_HOSTS)];
    (select(METHODS), target(5), host, vec(select(CLIENT_HEADERS), 0..5)).prop_map(
        |(method, target, host, headers)| Head { method, target, host, headers: headers.concat() },
    )
}

fn content() -> impl Strategy<Value = Content> {
    let chunk = select(&[1, 5, BODY_LIMIT / 2, BODY_LIMIT][..]).prop_map(|size| vec![b'a'; size]);
    // An encoded body is one chunk: how far a decoder reads ahead is its own affair.
    let encoded = |coding, bytes| (vec![bytes], Some(("content-encoding", coding)));
    let encoded = select(vec![
        encoded("gzip", gzip(b"packed")),
        encoded("gzip", gzip(&[b'a'; BODY_LIMIT + 1])),
        encoded("identity, GZIP, gzip", gzip(&gzip(b"twice"))),
        encoded("gzip, gzip, gzip", gzip(&gzip(&gzip(b"thrice")))),
        encoded("gzip", b"this is not compressed".into()),
        encoded("compress", b"unknown".into()),
    ]);
    let body = prop_oneof![3 => vec(chunk, 0..4).prop_map(|chunks| (chunks, None)), 1 => encoded];
    (body, any::<bool>()).prop_map(|((chunks, encoding), has_length)| Content {
        chunks,
        has_length,
        encoding,
    })
}

fn answer() -> impl Strategy<Value = Answer> {
    let status = select(&[200, 200, 200, 201, 204, 304, 404, 426, 500][..]);
    (status, vec(select(UPSTREAM_HEADERS), 0..4), content())
        .prop_map(|(status, headers, content)| Answer { status, headers, content })
}

fn value() -> impl Strategy<Value = Text> {
    const VALUES: &[&[u8]] = &[b"1", b"two", b" padded\t", b"", b"caf\xe9", b"gzip", b"a\r\nb: c"];
    prop_oneof![
        15 => select(VALUES).prop_map(|bytes| Text::Bytes(bytes.into())),
        1 => select(&[(16 << 10) + 1, 128 << 10][..]).prop_map(Text::Filler),
    ]
}

fn body() -> impl Strategy<Value = Text> {
    select(&[0, 3, 3, BODY_LIMIT, BODY_LIMIT + 1][..]).prop_map(Text::Filler)
}

fn status() -> impl Strategy<Value = u16> {
    select(&[200, 201, 204, 304, 403, 599, 101, 600][..])
}

fn streaming() -> impl Strategy<Value = Streaming> {
    prop_oneof![
        3 => Just(Streaming::Double),
        1 => Just(Streaming::Replace),
        1 => Just(Streaming::IgnoreErrors),
        1 => (0..6_usize).prop_map(Streaming::Fail),
        1 => (0..6_usize).prop_map(Streaming::FailAtEnd),
    ]
}

fn request_line_step() -> impl Strategy<Value = Step> {
    let bad_path = owned(&["", "a", "/a?b", "/a#b", "/a b"]);
    prop_oneof![
        owned(&["GET", "HEAD", "POST", "TRACE", "CONNECT"]).prop_map(Step::SetMethod),
        prop_oneof![owned(HOSTS), owned(BAD_HOSTS)].prop_map(Step::SetAuthority),
        prop_oneof![4 => path(30), 1 => bad_path].prop_map(Step::SetPath),
        option::of(prop_oneof![owned(QUERIES), owned(&["a#b", "a b"])]).prop_map(Step::SetQuery),
        owned(&["other", "forbidden"]).prop_map(Step::SetUpstream),
    ]
}

fn send() -> impl Strategy<Value = Step> {
    let upstream = owned(&["service", "service", "service", "forbidden"]);
    let method = owned(&["GET", "HEAD", "POST", "CONNECT"]);
    (upstream, method, target(10), (owned(NAMES), value()), body()).prop_map(
        |(upstream, method, target, header, body)| Step::Send {
            upstream,
            method,
            target,
            header,
            body,
            timeout_ms: None,
        },
    )
}

/// `requests` of four steps that name a side are about the request.
fn steps(requests: u32) -> impl Strategy<Value = Vec<Step>> {
    let half =
        || prop_oneof![requests => Just(Half::Request), 4 - requests => Just(Half::Response)];
    let edit = || (half(), owned(NAMES), value());
    let filler = select(&[1, 20_000][..]).prop_map(Text::Filler);
    let attribute = owned(&["note", "subject", "subject", "consumer", "consumer.recheck"]);
    let header_step = prop_oneof![
        3 => (half(), owned(NAMES)).prop_map(|(half, name)| Step::Header(half, name)),
        8 => edit().prop_map(|(half, name, value)| Step::SetHeader(half, name, value)),
        4 => edit().prop_map(|(half, name, value)| Step::AppendHeader(half, name, value)),
        3 => (half(), owned(NAMES)).prop_map(|(half, name)| Step::RemoveHeader(half, name)),
        1 => (half(), filler).prop_map(|(half, value)| Step::FillHeaders(half, value)),
    ];
    let step = prop_oneof![
        2 * requests => request_line_step().boxed(),
        2 => status().prop_map(Step::SetStatus),
        9 => header_step.boxed(),
        4 => half().prop_map(Step::Body),
        2 => (half(), body()).prop_map(|(half, body)| Step::SetBody(half, body)),
        3 => (half(), streaming()).prop_map(|(half, how)| Step::StreamBody(half, how)),
        3 => (attribute, value()).prop_map(|(name, value)| Step::SetAttribute(name, value)),
        1 => send().boxed(),
    ];
    vec(step, 0..7)
}

fn hook(requests: u32) -> impl Strategy<Value = Hook> {
    let reply = (status(), vec((owned(NAMES), value()), 0..3), body())
        .prop_map(|(status, headers, body)| Ending::Reply { status, headers, body });
    let failure = (0..6_usize).prop_map(Ending::Fail);
    let ending = prop_oneof![8 => Just(Ending::Proceed), 1 => reply, 1 => failure];
    (steps(requests), ending).prop_map(|(steps, ending)| Hook { steps, ending })
}

pub(super) fn any_case() -> impl Strategy<Value = Case> {
    let script = (hook(3).boxed(), hook(1).boxed(), steps(2).boxed())
        .prop_map(|(request, response, complete)| Script { request, response, complete });
    (head(), option::of(content()), answer(), script)
        .prop_map(|(head, content, answer, script)| Case { head, content, answer, script })
}
