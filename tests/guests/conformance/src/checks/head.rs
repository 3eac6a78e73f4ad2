//! The request line, headers, properties and attributes.

use gatewright_sdk::ErrorKind::{Denied, Invalid, TooLarge};
use gatewright_sdk::prelude::*;

use super::{Check, check, echoed};
use crate::expect::{fails, same, text};

const FRAMING: &str = "Content-Length transfer-encoding connection keep-alive proxy-connection te trailer upgrade expect";

pub(super) const CHECKS: &[Check] = &[
    check("request-reads-as-it-arrived").request(reads_as_it_arrived),
    check("request-edits-reach-the-backend").request(edit_request).response(edits_arrived),
    check("malformed-request-lines-are-invalid").request(malformed_lines),
    check("dot-segments-are-invalid").request(dot_segments),
    check("headers-keep-order-and-bytes").request(order_and_bytes),
    check("malformed-headers-are-invalid").request(malformed_headers),
    check("framing-headers-are-the-hosts").request(framing_headers),
    check("header-count-is-bounded").request(header_count),
    check("header-bytes-are-bounded").request(header_bytes),
    check("identity-needs-the-grant").request(identity),
    check("attributes-are-bounded").request(attribute_bounds),
    check("trace-id-needs-a-valid-traceparent").request(trace_id),
];

fn reads_as_it_arrived(exchange: &Exchange) -> Result<()> {
    same(exchange.method(), Method::POST)?;
    same(exchange.scheme(), "http")?;
    same(exchange.authority(), "conformance.test")?;
    same(exchange.path(), "/checks/a%2Db//c;v=1")?;
    same(exchange.normalized_path(), "/checks/a-b/c")?;
    text(exchange.query(), "q=%20x")?;
    same(exchange.client_ip().to_string(), "127.0.0.1")?;
    same(exchange.route_id(), "checks")?;
    text(exchange.path_param("item"), "a-b")?;
    same(exchange.path_param("other").is_none(), true)?;
    text(exchange.request().header("Content-Length"), "5")?;
    text(exchange.request().header("host"), "conformance.test")?;
    text(exchange.property("request.protocol"), "HTTP/1.1")?;
    text(exchange.property("route.service"), "conformance")?;
    same(exchange.property("request.id").is_some_and(|id| !id.is_empty()), true)?;
    let unknown =
        ["tls.client.subject", "upstream.address", "request.outcome", "request.error", "no"];
    same(unknown.map(|name| exchange.property(name)), [const { None }; 5])
}

fn edit_request(exchange: &Exchange) -> Result<()> {
    exchange.set_method(Method::PUT)?;
    exchange.set_authority("inner.test:81")?;
    exchange.set_path("/new%20path")?;
    exchange.set_query(None)?;
    exchange.request().set_header("X-Added", "1")?;
    exchange.request().remove_header("Authorization")?;
    exchange.set_upstream(&Upstream::named("chosen"))?;
    same(exchange.authority(), "inner.test:81")
}

fn edits_arrived(exchange: &Exchange) -> Result<()> {
    text(echoed(exchange, "method"), "PUT")?;
    text(echoed(exchange, "host"), "inner.test:81")?;
    text(echoed(exchange, "target"), "/new%20path")?;
    text(echoed(exchange, "x-added"), "1")?;
    same(echoed(exchange, "authorization"), None)?;
    text(exchange.property("upstream.name"), "chosen")?;
    text(exchange.property("request.method"), "POST")?;
    text(exchange.property("request.path"), "/checks/a%2Db//c;v=1")?;
    text(exchange.property("client.ip"), "127.0.0.1")?;
    text(exchange.property("request.target"), "/checks/a%2Db//c;v=1?q=%20x")
}

fn malformed_lines(exchange: &Exchange) -> Result<()> {
    fails(Invalid, exchange.set_method(Method::CONNECT))?;
    for path in ["", "a", "/a?b", "/a#b", "/a b", "/a\r\nb", "/a/..;/b", "/a/..%2Fb", "/a//../b"] {
        fails(Invalid, exchange.set_path(path)).context(path)?;
    }
    for query in ["a#b", "a b", "a\r\nb"] {
        fails(Invalid, exchange.set_query(Some(query))).context(query)?;
    }
    for authority in ["", "a b", "user@host", "host/path"] {
        fails(Invalid, exchange.set_authority(authority)).context(authority)?;
    }
    reads_as_it_arrived(exchange)
}

fn dot_segments(exchange: &Exchange) -> Result<()> {
    for path in ["/a/./b", "/a/b/../c", "/a/b/%2e%2E", "/..", "/a/."] {
        fails(Invalid, exchange.set_path(path)).context(path)?;
    }
    exchange.set_path("/.a/b../...")?;
    exchange.set_path("/a//b%2Fc/")?;
    same(exchange.path(), "/a//b%2Fc/")?;
    same(exchange.normalized_path(), "/a/b%2Fc/")
}

fn order_and_bytes(exchange: &Exchange) -> Result<()> {
    let request = exchange.request();
    request.append_header("X-List", "b, c")?;
    request.append_header("x-list", " a ")?;
    same(request.header_values("X-LIST"), ["b, c", "a"])?;
    text(request.header("x-list"), "b, c")?;
    request.set_header("x-list", b"caf\xe9")?;
    same(request.header_values("x-list"), ["caf\u{fffd}"])?;
    same(request.header_bytes("x-list"), Some(b"caf\xe9".to_vec()))?;
    same(request.headers().get("x-list").map(|it| it.as_bytes()), Some(&b"caf\xe9"[..]))?;
    request.remove_header("x-list")?;
    request.remove_header("x-list")?;
    same(request.header("x-list"), None)
}

fn malformed_headers(exchange: &Exchange) -> Result<()> {
    for message in [exchange.request(), exchange.response()] {
        for name in ["", "a b", "a:b", ":path", "é"] {
            fails(Invalid, message.set_header(name, "1")).context(name)?;
            fails(Invalid, message.remove_header(name)).context(name)?;
            same(message.header(name), None)?;
        }
        for value in ["a\r\nb: c", "a\n", "a\0"] {
            fails(Invalid, message.set_header("x-a", value))?;
            fails(Invalid, message.append_header("x-a", value))?;
        }
    }
    Ok(())
}

fn framing_headers(exchange: &Exchange) -> Result<()> {
    for message in [exchange.request(), exchange.response()] {
        for name in FRAMING.split(' ') {
            fails(Invalid, message.set_header(name, "1")).context(name)?;
            fails(Invalid, message.append_header(name, "1")).context(name)?;
            fails(Invalid, message.remove_header(name)).context(name)?;
        }
    }
    fails(Invalid, exchange.request().set_header("host", "a"))
}

fn header_count(exchange: &Exchange) -> Result<()> {
    let request = exchange.request();
    fails(TooLarge, (0..257).try_for_each(|n| request.set_header(format!("x-{n}"), "1")))?;
    same(request.headers().len(), 256)?;
    request.set_header("x-0", "replaced")
}

fn header_bytes(exchange: &Exchange) -> Result<()> {
    let value = "x".repeat(100 << 10);
    exchange.request().set_header("x-a", &value)?;
    fails(TooLarge, exchange.request().set_header("x-b", &value))?;
    fails(TooLarge, exchange.response().set_header("x-b", value.repeat(2)))
}

fn identity(exchange: &Exchange) -> Result<()> {
    same(exchange.request().header("x-user-id"), None)?;
    for name in ["X-User-Id", "x_user_roles", "x.consumer"] {
        fails(Denied, exchange.request().set_header(name, "a")).context(name)?;
        fails(Denied, exchange.request().remove_header(name)).context(name)?;
    }
    for name in ["subject", "consumer", "subject.a", "consumer.rate"] {
        fails(Denied, exchange.set_attribute(name, "a")).context(name)?;
    }
    exchange.set_attribute("subjects", "a")?;
    exchange.response().set_header("x-user-id", "a")?;
    fails(Invalid, gatewright_sdk::reserve_header("x-late"))
}

fn attribute_bounds(exchange: &Exchange) -> Result<()> {
    exchange.set_attribute(&"n".repeat(128), &"v".repeat(16 << 10))?;
    fails(TooLarge, exchange.set_attribute(&"n".repeat(129), "v"))?;
    fails(TooLarge, exchange.set_attribute("n", &"v".repeat((16 << 10) + 1)))?;
    // With the long one and `check`, these make 64.
    (0..62).try_for_each(|n| exchange.set_attribute(&n.to_string(), "v"))?;
    fails(TooLarge, exchange.set_attribute("one-more", "v"))?;
    exchange.set_attribute("0", "replaced")?;
    text(exchange.attribute("0"), "replaced")
}

fn trace_id(exchange: &Exchange) -> Result<()> {
    let with_trace = |trace: &str| {
        exchange.request().set_header("traceparent", format!("00-{trace}-00f067aa0ba902b7-01"))?;
        Ok::<_, Error>(exchange.property("trace.id"))
    };
    let id = "0123456789abcdef0123456789abcdef";
    text(with_trace(id)?, id)?;
    same(with_trace(&id.to_uppercase())?, None)?;
    same(with_trace(&"0".repeat(32))?, None)
}
