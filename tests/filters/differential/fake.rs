//! Runs a case on the SDK's fake host.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use gatewright_sdk::testing::{Host, Request, json};
use gatewright_sdk::{Call, Reply};
use scripted::{KEYS, SCRIPT_HEADER, Scripted, TRACES};

use super::cases::{Answer, Case};
use super::real::DATE;
use super::{BODY_LIMIT, Setup, Transcript, describe_request, describe_response};

/// `None` if the request is refused before any filter sees it.
pub(super) fn run(setup: Setup, case: &Case, request_id: &str) -> Option<Transcript> {
    let host = host(setup, reply(&case.answer));
    let filter = host.configure::<Scripted>(json!({})).unwrap();
    let request = request(setup, case).with_property("request.id", request_id);
    let outcome = match catch_unwind(AssertUnwindSafe(|| filter.run(request))) {
        Ok(outcome) => outcome,
        Err(_) if host.stored(TRACES, KEYS[0]).is_none() => return None,
        Err(panic) => std::panic::resume_unwind(panic),
    };

    let trace = |key| Some(serde_json::from_slice(&host.stored(TRACES, key)?).unwrap());
    let traces: Vec<Option<Vec<String>>> = KEYS.map(trace).into();
    let is_aborted = traces.iter().flatten().flatten().any(|it| it.contains("\"aborted\""));
    let describe = |call: &Call| {
        let start = format!("{} {}", call.method(), call.target());
        describe_request(&start, call.headers(), call.body())
    };
    let response = outcome.response();
    Some(Transcript {
        traces,
        upstream_got: outcome.was_forwarded().then(|| describe(outcome.forwarded())),
        client_got: (!is_aborted).then(|| {
            describe_response(response.status().as_u16(), response.headers(), response.body())
        }),
    })
}

fn host(setup: Setup, answer: Reply) -> Host {
    let host = Host::new();
    host.limit_body(BODY_LIMIT).limit_time(setup.time_limit).allow_write(TRACES);
    if setup.is_permissive {
        host.allow_identity().trust_proxy([127, 0, 0, 1]);
    }
    for name in ["service", "other"] {
        let answer = answer.clone();
        host.upstream(name, move |_| Ok(answer.clone()));
    }
    let clock = host.clone();
    host.upstream("silent", move |_| {
        clock.advance(Duration::from_secs(3600));
        Err("no answer".into())
    });
    host
}

fn reply(Answer { status, headers, content }: &Answer) -> Reply {
    let reply = Reply::new((*status).try_into().unwrap()).with_body(content.chunks.concat());
    let headers = headers.iter().chain(&content.encoding).chain([&DATE]);
    headers.fold(reply, |reply, (name, value)| reply.with_header(name, value))
}

fn request(setup: Setup, Case { head, content, answer, script }: &Case) -> Request {
    let mut request = Request::new(head.method.parse().unwrap(), &head.target)
        .with_header("host", head.host)
        .with_header(SCRIPT_HEADER, serde_json::to_vec(script).unwrap())
        .answered_with(reply(answer));
    for (name, value) in head.headers.iter().chain(content.iter().flat_map(|it| &it.encoding)) {
        request = request.with_header(name, value);
    }
    request = match content {
        Some(content) if content.has_length => request.with_body(content.chunks.concat()),
        Some(content) => request.with_chunks(content.chunks.clone()),
        None => request,
    };
    if !answer.content.has_length {
        request = request.answered_in_chunks(answer.content.chunks.clone());
    }
    if setup.is_permissive { request.with_preserved_host() } else { request }
}
