//! Takes a script's steps, and describes what they give in lines that two hosts can be compared by.

use std::fmt::Debug;
use std::time::Duration;

use gatewright_sdk::Message;
use gatewright_sdk::http::HeaderMap;
use gatewright_sdk::prelude::*;

use crate::{Half, SCRIPT_HEADER, Step, Streaming};

/// All but `request.duration-ms`, which no two runs agree on.
const PROPERTIES: &str = "request.id request.method request.target request.path request.protocol \
    request.bytes request.outcome request.error response.status response.bytes client.ip \
    route.service route.fallback filter.id filter.position filter.siblings upstream.name \
    upstream.address upstream.tries trace.id tls.client.subject";
const ATTRIBUTES: &str = "note subject subject.issuer consumer consumer.recheck streamed";

/// What the hook sees, what each step gives, and what the hook sees then.
pub(crate) fn trace(steps: &[Step], exchange: &Exchange) -> Vec<String> {
    let mut lines = look("before", exchange);
    for (index, step) in steps.iter().enumerate() {
        let result = take(step, exchange).unwrap_or_else(|error| describe::<()>(Err(error)));
        lines.push(format!("step {index}: {result}"));
    }
    if !steps.is_empty() {
        lines.extend(look("after", exchange));
    }
    lines
}

fn look(when: &str, it: &Exchange) -> Vec<String> {
    let target = (it.scheme(), it.authority(), it.path(), it.normalized_path(), it.query());
    let mut lines = vec![
        format!("{when}: {} {target:?}", it.method()),
        format!("{when}: {} {} {:?}", it.client_ip(), it.route_id(), it.status()),
        format!("{when}: request headers {}", describe_headers(&it.request().headers())),
        format!("{when}: response headers {}", describe_headers(&it.response().headers())),
    ];
    let mut note = |name, value: Option<String>| {
        lines.extend(value.map(|it| format!("{when}: {name} = {}", describe_bytes(it.as_bytes()))));
    };
    PROPERTIES.split(' ').for_each(|name| note(name, it.property(name)));
    ATTRIBUTES.split(' ').for_each(|name| note(name, it.attribute(name)));
    lines
}

fn take(step: &Step, exchange: &Exchange) -> Result<String> {
    let message = |half: &Half| match half {
        Half::Request => exchange.request(),
        Half::Response => exchange.response(),
    };
    match step {
        Step::SetMethod(method) => exchange.set_method(method.parse()?)?,
        Step::SetAuthority(authority) => exchange.set_authority(authority)?,
        Step::SetPath(path) => exchange.set_path(path)?,
        Step::SetQuery(query) => exchange.set_query(query.as_deref())?,
        Step::SetStatus(status) => exchange.set_status(StatusCode::from_u16(*status)?)?,
        Step::SetUpstream(name) => exchange.set_upstream(&Upstream::named(name))?,
        Step::Header(half, name) => {
            let (first, all) =
                (message(half).header_bytes(name), message(half).header_values(name));
            let all = describe_bytes(all.join("|").as_bytes());
            return Ok(format!("{:?} of {all}", first.as_deref().map(describe_bytes)));
        }
        Step::SetHeader(half, name, value) => message(half).set_header(name, value.bytes())?,
        Step::AppendHeader(half, name, value) => {
            message(half).append_header(name, value.bytes())?
        }
        Step::RemoveHeader(half, name) => message(half).remove_header(name)?,
        Step::FillHeaders(half, value) => return fill(message(half), &value.bytes()),
        Step::Body(half) => return Ok(describe_bytes(&message(half).body()?)),
        Step::SetBody(half, body) => message(half).set_body(body.bytes())?,
        Step::StreamBody(half, how) => message(half).stream_body(serde_json::to_vec(how)?)?,
        Step::SetAttribute(name, value) => {
            exchange.set_attribute(name, &String::from_utf8_lossy(&value.bytes()))?;
        }
        Step::Send { upstream, method, target, header: (name, value), body, timeout_ms } => {
            let mut call = Call::new(method.parse()?, target).with_header(name, value.bytes());
            if let Some(millis) = timeout_ms {
                call = call.with_timeout(Duration::from_millis(*millis));
            }
            let reply = Upstream::named(upstream).send(call.with_body(body.bytes()))?;
            let (headers, body) =
                (describe_headers(&reply.headers()), describe_bytes(reply.body()));
            return Ok(format!("{} {headers} {body}", reply.status()));
        }
    }
    Ok("done".into())
}

fn fill(message: Message, value: &[u8]) -> Result<String> {
    let count = (0..1000).take_while(|_| message.append_header("x-fill", value).is_ok()).count();
    Ok(format!("{count} fit, {}", describe(message.remove_header("x-fill"))))
}

pub(crate) fn stream(how: Streaming, body: &BodyStream) -> Result<()> {
    let copy = |times: usize| {
        let mut bytes = 0;
        while let Some(chunk) = body.read()? {
            bytes += chunk.len();
            body.write(Vec::from_iter(chunk.iter().flat_map(|byte| vec![*byte; times])))?;
        }
        Ok::<_, Error>(bytes)
    };
    match how {
        Streaming::Double => body.set_attribute("streamed", &copy(2)?.to_string()),
        Streaming::Replace => body.write("replaced"),
        Streaming::IgnoreErrors => copy(1).map(drop).or(Ok(())),
        Streaming::Fail(kind) => Err(error(kind)),
        Streaming::FailAtEnd(kind) => copy(1).and(Err(error(kind))),
        Streaming::Wait => Upstream::named("silent").send(Call::get("/")).map(drop),
    }
}

pub(crate) fn error(kind: usize) -> Error {
    use ErrorKind::{Denied, Invalid, Other, TimedOut, TooLarge, Unavailable};
    Error::new([Other, Invalid, Denied, TooLarge, Unavailable, TimedOut][kind], "as scripted")
}

/// Only an error's kind counts: its text names a fix, which differs between the hosts.
pub(crate) fn describe<T: Debug>(result: Result<T>) -> String {
    format!("{:?}", result.map_err(|error| error.kind()))
}

/// Long texts are cut short, and their length stands in for the rest.
pub fn describe_bytes(bytes: &[u8]) -> String {
    format!("\"{}\"({})", bytes[..bytes.len().min(150)].escape_ascii(), bytes.len())
}

/// In the order of their names, since only the order of one header's values has a meaning.
pub fn describe_headers(headers: &HeaderMap) -> String {
    let mut fields = Vec::from_iter(headers.iter().filter(|(name, _)| *name != SCRIPT_HEADER));
    fields.sort_by_key(|(name, _)| name.as_str());
    let lines =
        fields.iter().map(|(name, it)| format!("{name}: {}", describe_bytes(it.as_bytes())));
    lines.collect::<Vec<_>>().join(", ")
}
