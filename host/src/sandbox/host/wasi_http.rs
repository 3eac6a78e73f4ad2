//! `wasi:http`: `http://NAME/` is the granted upstream NAME, and everything else is denied.
//!
//! Wasmtime implements the interface, and runs each call in a task. A guest may keep its handles for
//! ever, so the calls of a hook, and the bodies that they give, are ended when that hook returns.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use gatewright_rules::limits::{MAX_CHUNK_BYTES, MAX_PARALLEL_CALLS};
use gatewright_rules::message;
use http::header::CONTENT_LENGTH;
use http::uri::Scheme;
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use wasmtime::component::ResourceTable;
use wasmtime_wasi_http::p2::bindings::http::types::Method;
use wasmtime_wasi_http::p2::types::HostOutgoingRequest;
use wasmtime_wasi_http::{
    Error as HttpError, RequestOptions, WasiBody, WasiHttpCtx, WasiHttpCtxView, WasiHttpHooks,
    WasiHttpView,
};

use super::{HookCall, Host};
use crate::exchange::memory::Account;
use crate::exchange::{Attributes, Body, Facts, Failure, Kind, RequestHead, TryLog};
use crate::runtime::deadline;
use crate::sandbox::Profile;
use crate::sandbox::bindings::Error;
use crate::sandbox::capture::Draft;
use crate::telemetry::log;
use crate::upstream::{Call, Payload, Reply, Upstream, settle_body};

/// Handles hold the host's memory, so a guest that uses this interface gets fewer of them, and each
/// is bounded.
const MAX_HANDLES: usize = 256;
const MAX_HEAD_BYTES: usize = 32 << 10;

type Io = Box<dyn Future<Output = Result<(), HttpError>> + Send>;
type Answer = Result<(http::Response<WasiBody>, Io), HttpError>;
/// A call's response, from its head until it is dropped or its hook returns.
type Slot = Mutex<Option<Reply>>;

/// Made when a hook first uses the interface, and dropped when it returns.
pub(super) struct State {
    context: WasiHttpCtx,
    calls: Calls,
}

struct Calls {
    profile: Arc<Profile>,
    /// None where no call may be made.
    origin: Option<Arc<Origin>>,
    open: Vec<Weak<Slot>>,
    hook_has_ended: CancellationToken,
}

/// The request for which the calls are made.
struct Origin {
    facts: Facts,
    attributes: Attributes,
}

impl WasiHttpView for Host {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        let table = &mut self.wasi.table;
        forget_oversized_heads(table);
        let state = self.wasi_http.get_or_insert_with(|| {
            table.set_max_capacity(MAX_HANDLES);
            let mut context = WasiHttpCtx::new();
            context.set_field_size_limit(MAX_HEAD_BYTES);
            let origin = self.scope.call_mut().ok().and_then(Origin::of).map(Arc::new);
            let (open, hook_has_ended) = Default::default();
            Box::new(State {
                context,
                calls: Calls { profile: self.profile.clone(), origin, open, hook_has_ended },
            })
        });
        WasiHttpCtxView { hooks: &mut state.calls, table, ctx: &mut state.context }
    }
}

impl Host {
    /// Whether the guest has kept so many handles that its next hook could run out of them.
    pub(super) fn leaks_http_handles(&mut self) -> bool {
        self.wasi_http.is_some() && self.wasi.table.iter_mut().count() > MAX_HANDLES / 2
    }
}

/// Wasmtime keeps a method or an authority of any length. A request that had one then fails as invalid.
fn forget_oversized_heads(table: &mut ResourceTable) {
    for request in table.iter_mut().filter_map(|it| it.downcast_mut::<HostOutgoingRequest>()) {
        let method = if let Method::Other(name) = &request.method { name.len() } else { 0 };
        let target = [&request.authority, &request.path_with_query].into_iter().flatten();
        if method + target.map(String::len).sum::<usize>() > MAX_HEAD_BYTES {
            request.method = Method::Other(String::new());
            (request.authority, request.path_with_query) = (None, None);
        }
    }
}

impl Origin {
    /// None for a shadow's replay, which must reach no upstream.
    fn of(HookCall { exchange, recorder, .. }: &mut HookCall) -> Option<Self> {
        recorder.miss();
        recorder.capture(Draft::note_gap);
        let facts = Facts { account: exchange.account().clone(), ..exchange.facts.clone() };
        (!recorder.is_replaying()).then(|| Self { facts, attributes: exchange.attributes.clone() })
    }

    async fn send(
        &self,
        upstream: &Arc<Upstream>,
        mut head: RequestHead,
        body: Body,
    ) -> Result<Reply, Failure> {
        let Self { facts, attributes } = self;
        let trace = facts.hook_span.clone().or_else(|| facts.try_log.trace.clone());
        trace.iter().for_each(|trace| trace.stamp(&mut head.headers));
        let body = if body.length().is_none() { settle_body(&head, body).await? } else { body };
        let keep = upstream.policy().bytes_to_keep(&head.method, false);
        let payload = Payload::new(body, keep, &facts.account);
        let call = Call::plain(&head, attributes, facts.client_ip);
        let call = Call { route: Some(facts.route_id()), account: &facts.account, ..call };
        Ok(upstream.send(upstream.policy(), &call, &payload, &mut TryLog::under(trace)).await?)
    }
}

impl Calls {
    fn check(
        &self,
        request: &http::request::Parts,
    ) -> Result<(Arc<Origin>, Arc<Upstream>, RequestHead), Error> {
        let origin =
            self.origin.clone().ok_or_else(|| super::invalid("only a hook can make a call"))?;
        let name = request.uri.authority().filter(|_| request.uri.scheme() == Some(&Scheme::HTTP));
        let name = name
            .ok_or_else(|| super::invalid("a URL must be http://NAME/, with an upstream's name"))?;
        let upstream = self.profile.granted_upstream(name.as_str())?.clone();
        let target = request.uri.path_and_query().map_or("/", |it| it.as_str());
        let head = self.profile.head_of(
            request.method.as_str(),
            target,
            &message::fields(&request.headers),
        )?;
        Ok((origin, upstream, head))
    }

    fn start(
        &mut self,
        request: http::Request<WasiBody>,
        options: RequestOptions,
    ) -> Result<impl Future<Output = Answer> + use<>, HttpError> {
        let (parts, body) = request.into_parts();
        let (origin, upstream, head) = self.check(&parts).map_err(|error| {
            log!(Warn, "a plugin's call is denied", plugin = self.profile.name, cause = error);
            HttpError::HttpRequestDenied
        })?;
        self.open.retain(|slot| slot.strong_count() > 0);
        if self.open.len() >= MAX_PARALLEL_CALLS {
            return Err(HttpError::ConnectionLimitReached);
        }
        let slot = Arc::new(Slot::default());
        self.open.push(Arc::downgrade(&slot));
        let left = parts.headers.get(CONTENT_LENGTH).and_then(|it| it.to_str().ok()?.parse().ok());
        let body = match body.is_end_stream() || left == Some(0) {
            true => Body::default(),
            false => Body::stream(Upload {
                body: Mutex::new(body),
                left,
                account: origin.facts.account.clone(),
            }),
        };
        let hook_has_ended = self.hook_has_ended.clone();
        Ok(async move {
            let sending = async {
                let sending = origin.send(&upstream, head, body);
                match options.first_byte_timeout {
                    Some(time) => deadline::timeout(time, sending)
                        .await
                        .map_err(|_| HttpError::HttpResponseTimeout),
                    None => Ok(sending.await),
                }
            };
            let sent = hook_has_ended.run_until_cancelled(sending).await;
            let mut reply = sent.ok_or(HttpError::ConnectionTerminated)??.map_err(for_guest)?;
            let mut response = http::Response::new(());
            *response.status_mut() = reply.response.status;
            *response.headers_mut() = std::mem::take(&mut reply.response.headers);
            *slot.lock() = Some(reply);
            let io: Io = Box::new(std::future::ready(Ok(())));
            Ok((response.map(|()| Download(slot).boxed_unsync()), io))
        })
    }
}

impl Drop for Calls {
    fn drop(&mut self) {
        self.hook_has_ended.cancel();
        self.open.iter().filter_map(Weak::upgrade).for_each(|slot| *slot.lock() = None);
    }
}

impl WasiHttpHooks for Calls {
    fn default_scheme(&mut self) -> Option<Scheme> {
        Some(Scheme::HTTP)
    }

    fn p2_outgoing_body_chunk_size(&mut self) -> usize {
        MAX_CHUNK_BYTES
    }

    fn send_request(
        &mut self,
        request: http::Request<WasiBody>,
        options: Option<RequestOptions>,
        _: Io,
    ) -> Box<dyn Future<Output = Answer> + Send> {
        let started = self.start(request, options.unwrap_or_default());
        Box::new(async { started?.await })
    }
}

fn for_guest(failure: Failure) -> HttpError {
    match failure.kind {
        Kind::CannotConnect => HttpError::ConnectionRefused,
        Kind::TimedOut => HttpError::HttpResponseTimeout,
        Kind::BadResponse => HttpError::HttpResponseIncomplete,
        Kind::NoEndpoint | Kind::BreakerOpen | Kind::UpstreamBusy => {
            HttpError::DestinationUnavailable
        }
        _ => HttpError::InternalError(Some(failure.to_string())),
    }
}

/// The guest's body. It fails unless it has the length that it states, which frames it on the wire.
struct Upload {
    /// Never locked: the mutex only makes the body `Sync`.
    body: Mutex<WasiBody>,
    left: Option<u64>,
    account: Account,
}

impl http_body::Body for Upload {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Self { body, left, account } = self.get_mut();
        let broken =
            || Failure::new(Kind::FilterFailed, "the plugin did not finish its call's body");
        let frame =
            ready!(Pin::new(body.get_mut()).poll_frame(cx)).transpose().map_err(|_| broken())?;
        // Trailers are left out, since they would pass no check.
        let data = frame.and_then(|frame| frame.into_data().ok());
        *left = match (*left, &data) {
            (Some(left), Some(data)) => {
                Some(left.checked_sub(data.len() as u64).ok_or_else(broken)?)
            }
            (Some(1..), None) => return Poll::Ready(Some(Err(broken()))),
            (left, _) => left,
        };
        Poll::Ready(data.map(|data| Ok(Frame::data(account.hold_slice(data)))))
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

struct Download(Arc<Slot>);

impl http_body::Body for Download {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        match &mut *self.0.lock() {
            Some(reply) => Pin::new(&mut reply.response.body).poll_frame(cx).map_err(for_guest),
            None => Poll::Ready(Some(Err(HttpError::ConnectionTerminated))),
        }
    }
}
