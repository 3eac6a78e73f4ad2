//! Runs a case on the gateway.

use std::convert::Infallible;
use std::net::Ipv4Addr;
use std::sync::Arc;

use bytes::Bytes;
use http_body::Frame;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Incoming;
use parking_lot::Mutex;
use scripted::{SCRIPT_HEADER, TRACES};

use super::cases::{Answer, Case};
use super::{BODY_LIMIT, Setup, Transcript, describe_request, describe_response, header_map};
use crate::support::*;

/// The upstream states it, or else its server would add the time of day.
pub(super) const DATE: (&str, &str) = ("date", "Tue, 01 Jan 2030 00:00:00 GMT");
const FAKE_UPSTREAM_ADDRESS: &str = "127.0.0.1:8081";

pub(super) struct Real {
    gateway: Gateway,
    backend: Backend,
    upstream: Arc<Mutex<Upstream>>,
    _silent: RawBackend,
}

#[derive(Default)]
struct Upstream {
    answer: Option<Answer>,
    /// The client's request, if all of it arrived.
    got: Option<Message>,
}

impl Real {
    pub(super) fn start(Setup { is_permissive, time_limit }: Setup) -> Self {
        let (upstream, silent) = (Arc::<Mutex<Upstream>>::default(), RawBackend::new());
        let shared = upstream.clone();
        let backend = Backend::serving((Ipv4Addr::LOCALHOST, 0).into(), None, move |request| {
            serve(shared.clone(), request)
        });
        let plugin = format!(
            "limits = {{ cpu = '30s', time = '{time_limit:?}', body = '{BODY_LIMIT}B' }}
            allow.write = '{TRACES}'
            allow.upstreams = ['service', 'other', 'silent']
            allow.identity = {is_permissive}"
        );
        let reporter = format!("limits.cpu = '30s'\nallow.write = '{TRACES}'");
        let config = format!(
            "[upstreams]
            backend.endpoints = '{backend}'
            service.endpoints = '{backend}'
            other.endpoints = '{backend}'
            forbidden.endpoints = '{backend}'
            silent.endpoints = '{silent}'
            [[routes]]
            id = 'report'
            match.path = '/report'
            upstream = 'silent'
            filters = [{{ use = 'reporter', report = true }}]
            [[routes]]
            id = 'test'
            match.path = '/**'
            upstream = 'backend'
            preserve-host = {is_permissive}
            filters = [{{ use = 'test' }}]"
        );
        let gateway = Gateway::builder()
            .workers(1)
            .server(if is_permissive { "trusted-proxies = ['127.0.0.1']" } else { "" })
            .plugin("test", guest("scripted"), &plugin)
            .plugin("reporter", guest("scripted"), &reporter)
            .start(config);
        Self { gateway, backend, upstream, _silent: silent }
    }

    /// `None` if the request is refused before any filter sees it.
    pub(super) fn run(&self, case: &Case) -> Option<Transcript> {
        *self.upstream.lock() = Upstream { answer: Some(case.answer.clone()), got: None };
        let mut wire = self.gateway.connect();
        // In one piece, so that the body's chunks arrive as they are framed.
        wire.send(request_bytes(case));
        let is_head = case.head.method == "HEAD";
        let response = if is_head { Some(wire.read_head()) } else { wire.try_read_message().ok() };

        let report = self.gateway.get("/report").send().assert_status(200);
        let traces: Vec<Option<Vec<String>>> = serde_json::from_slice(&report.body).unwrap();
        if traces[0].is_none() {
            response.unwrap().assert_status(400);
            return None;
        }
        let upstream_got = self.upstream.lock().got.take();
        let upstream_got =
            upstream_got.map(|got| describe_request(&got.line, header_map(&got.fields), &got.body));
        let lines = |trace: Vec<String>| trace.iter().map(|it| self.as_on_fake_host(it)).collect();
        Some(Transcript {
            traces: traces.into_iter().map(|trace| trace.map(lines)).collect(),
            upstream_got: upstream_got.map(|got| self.as_on_fake_host(&got)),
            client_got: response
                .map(|got| describe_response(got.status(), header_map(&got.fields), &got.body)),
        })
    }

    fn as_on_fake_host(&self, line: &str) -> String {
        let [real, fake] = [&self.backend.address().to_string(), FAKE_UPSTREAM_ADDRESS]
            .map(|address| scripted::describe_bytes(address.as_bytes()));
        line.replace(&real, &fake)
    }
}

async fn serve(
    upstream: Arc<Mutex<Upstream>>,
    request: http::Request<Incoming>,
) -> http::Response<BoxBody<Bytes, Infallible>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await;
    let mut upstream = upstream.lock();
    let is_clients = head.headers.contains_key(SCRIPT_HEADER);
    if let Some(body) = body.ok().filter(|_| is_clients) {
        let fields = head.headers.iter().map(|(name, it)| (name.to_string(), it.as_bytes().into()));
        upstream.got = Some(Message {
            line: format!("{} {}", head.method, head.uri),
            fields: fields.collect(),
            body: body.to_bytes().into(),
            ..Message::default()
        });
    }
    let Answer { status, mut headers, content } = upstream.answer.clone().unwrap();
    // The fake host gives the filter's own calls a body of known length.
    let body = if content.has_length || !is_clients {
        Full::new(Bytes::from(content.chunks.concat())).boxed()
    } else {
        let frame = |chunk: Vec<u8>| Ok::<_, Infallible>(Frame::data(Bytes::from(chunk)));
        let frames = Vec::from_iter(content.chunks.into_iter().map(frame));
        StreamBody::new(futures_util::stream::iter(frames)).boxed()
    };
    headers.extend(content.encoding.into_iter().chain([DATE]));
    let mut response = http::Response::builder().status(status).body(body).unwrap();
    *response.headers_mut() = header_map(&headers);
    response
}

fn request_bytes(Case { head, content, script, .. }: &Case) -> Vec<u8> {
    let mut text = format!("{} {} HTTP/1.1\r\nHost: {}\r\n", head.method, head.target, head.host);
    text += &format!("{SCRIPT_HEADER}: {}\r\n", serde_json::to_string(script).unwrap());
    for (name, value) in head.headers.iter().chain(content.iter().flat_map(|it| &it.encoding)) {
        text += &format!("{name}: {value}\r\n");
    }
    let mut body = Vec::new();
    match content {
        Some(content) if content.has_length => {
            body = content.chunks.concat();
            text += &format!("Content-Length: {}\r\n", body.len());
        }
        Some(content) => {
            text += "Transfer-Encoding: chunked\r\n";
            for chunk in content.chunks.iter().chain([&Vec::new()]) {
                body.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
            }
        }
        None => {}
    }
    [text.as_bytes(), b"\r\n", &body].concat()
}
