//! `http`: the request in flight and its response.

use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use gatewright_rules::briefing::Topic;
use gatewright_rules::message;
use http::header::HOST;
use http::{HeaderMap, HeaderName};
use wasmtime::component::Resource;

use super::header_names::HeaderNames;
use super::{HookCall, Host, Phase, Scope, invalid, too_large};
use crate::chain::Hook;
use crate::exchange::coding::Codings;
use crate::exchange::memory::Account;
use crate::exchange::{
    Attributes, Body, Caller, Exchange, Failure, HeaderEdit, Kind, Part, Property, RequestHead,
    Side, TimeLimit,
};
use crate::sandbox::Profile;
use crate::sandbox::bindings::{Error, Field, http as wit};
use crate::sandbox::capture::Draft;
use crate::sandbox::standing::unless_refused;

type Handle = Resource<wit::Exchange>;

#[derive(Default)]
pub(super) struct State {
    header_names: HeaderNames,
}

impl From<Side> for wit::Side {
    fn from(side: Side) -> Self {
        match side {
            Side::Request => Self::Request,
            Side::Response => Self::Response,
        }
    }
}

impl From<wit::Side> for Side {
    fn from(side: wit::Side) -> Self {
        match side {
            wit::Side::Request => Self::Request,
            wit::Side::Response => Self::Response,
        }
    }
}

fn header_topic(side: Side) -> Topic {
    match side {
        Side::Request => Topic::RequestHeader,
        Side::Response => Topic::ResponseHeader,
    }
}

impl HookCall {
    /// The exchange, if this hook may edit `side`.
    fn editable(&mut self, side: Side) -> Result<&mut Exchange, Error> {
        match (self.phase, side) {
            (Phase::Hook(Hook::Request), _) | (Phase::Hook(Hook::Response), Side::Response) => {
                Ok(&mut self.exchange)
            }
            (Phase::Hook(Hook::Response), Side::Request) => {
                Err(invalid("the request has been sent; change it in `on-request`"))
            }
            (Phase::Hook(Hook::Attempt), _) => Err(invalid(
                "`on-attempt` can change only the request's headers, query and authority",
            )),
            (
                Phase::Hook(Hook::Message | Hook::Complete)
                | Phase::Body
                | Phase::Timer
                | Phase::Shutdown,
                _,
            ) => Err(invalid(format_args!("the exchange is read-only in `{}`", self.phase.name()))),
        }
    }

    /// As `editable`, for the parts of a head that may differ between attempts.
    fn editable_head(&mut self, side: Side) -> Result<&mut Exchange, Error> {
        match (self.phase, side) {
            (Phase::Hook(Hook::Attempt), Side::Request) => Ok(&mut self.exchange),
            _ => self.editable(side),
        }
    }
}

impl Host {
    /// Outside a hook there is no exchange, and every read gives an empty value.
    fn view<T: Default>(&self, get: impl FnOnce(&Exchange) -> T) -> T {
        self.scope.call().map(|call| get(&call.exchange)).unwrap_or_default()
    }

    /// Begins an edit that is not part of a briefing's batch.
    fn edit(&mut self, side: Side) -> Result<&mut Exchange, Error> {
        self.briefing.end_batch();
        self.scope.call_mut()?.editable(side)
    }

    fn note_change(&mut self, what: &str) -> Result<(), Error> {
        self.scope.call_mut().map(|call| call.exchange.trail.note(Part::Other, what))
    }

    fn edit_request_head(&mut self) -> Result<&mut RequestHead, Error> {
        self.briefing.end_batch();
        Ok(&mut self.scope.call_mut()?.editable_head(Side::Request)?.request.head)
    }

    /// Waits for the whole body, and gives it decoded.
    async fn whole_body(&mut self, side: Side) -> Result<Bytes, Error> {
        let is_gone = self.edit(side).is_err();
        let (profile, call) = self.before_wait()?;
        let account = call.exchange.account().clone();
        let message = call.exchange.message_mut(side).ok_or_else(no_response)?;
        let is_held = message.1.as_whole().is_some();
        if is_gone && (side == Side::Response || !is_held) {
            return Err(invalid("the body has streamed past; read it in an earlier hook"));
        }
        if !is_held {
            call.recorder.miss();
        }
        let limit = profile.limits.body;
        let reading = async { Ok::<_, Error>(read_decoded(message, side, limit, &account).await) };
        let read = unless_refused(pin!(reading)).await?;
        match read {
            Ok(bytes) => {
                call.recorder.capture(|draft| draft.note_body(side, &bytes));
                Ok(bytes)
            }
            Err(failure) if failure.kind == Kind::BodyTooLarge => {
                call.recorder.capture(Draft::note_gap);
                Err(Error::TooLarge(format!("{failure} (limits.body)")))
            }
            Err(failure) => Err(Error::from(&*self.defer().body_failure.insert(failure))),
        }
    }

    fn edit_header(
        &mut self,
        side: Side,
        name: &str,
        edit: impl FnOnce(&HeaderName) -> Result<HeaderEdit, Error>,
    ) -> Result<(), Error> {
        self.briefing.end_batch();
        let exchange = self.scope.call_mut()?.editable_head(side)?;
        let known = self.http.header_names.editable(name, &self.profile.services)?;
        let edit = edit(&known.name)?;
        if side == Side::Request {
            message::check_request_header(edit.name())?;
        }
        if side == Side::Request && known.is_reserved {
            self.profile
                .check_identity_grant("changing the reserved header", known.name.as_str())?;
            self.identity.headers.note(&edit);
        }
        self.undo.save_header(exchange, side, &known.name);
        exchange.trail.note_header(side, &known.name);
        let is_removal = matches!(edit, HeaderEdit::Remove(_));
        let edited = match exchange.message_mut(side) {
            Some((headers, _)) => edit.apply_bounded(headers),
            None => edit.defer_bounded(&mut exchange.early_edits),
        };
        if is_removal || edited.is_err() {
            self.undo.prune(exchange);
        }
        self.note_edit(header_topic(side), name);
        Ok(edited?)
    }
}

impl Profile {
    pub(super) fn check_attribute(&self, name: &str) -> Result<(), Error> {
        match Attributes::is_identity(name) {
            true => self.check_identity_grant("setting the attribute", name),
            false => Ok(()),
        }
    }
}

pub(super) fn check_no_websocket(exchange: &Exchange) -> Result<(), Error> {
    match exchange.is_websocket() {
        true => Err(invalid("a WebSocket has no body; use `on-message` to see its messages")),
        false => Ok(()),
    }
}

/// Returns a decoded copy of the body. The original is kept, so that an unedited body is forwarded
/// byte for byte.
async fn read_decoded(
    (headers, body): (&mut HeaderMap, &mut Body),
    side: Side,
    limit: usize,
    account: &Account,
) -> Result<Bytes, Failure> {
    let bytes = body.gather(limit, account).await?;
    if bytes.is_empty() {
        return Ok(bytes);
    }
    Codings::of(headers, side)?.decode(Body::whole(bytes), account).gather(limit, account).await
}

fn no_response() -> Error {
    invalid("there is no response yet; use `on-response`, or answer with a reply")
}

impl wit::Host for Host {
    fn reserve_header(&mut self, name: String) -> Result<(), Error> {
        let Scope::Configure { reserved, .. } = &mut self.scope else {
            return Err(invalid("headers can be reserved only in `configure`"));
        };
        self.profile.check_identity_grant("reserving the header", &name)?;
        reserved.add(message::header_name(&name)?).map_err(invalid)
    }
}

impl wit::HostExchange for Host {
    fn method(&mut self, _: Handle) -> String {
        self.note_read(Topic::Method, "");
        self.view(|it| it.request.head.method.as_str().into())
    }

    fn set_method(&mut self, _: Handle, method: String) -> Result<(), Error> {
        self.edit(Side::Request)?.request.head.method = message::method(&method)?;
        self.note_change("method")
    }

    fn scheme(&mut self, _: Handle) -> String {
        self.view(|it| it.facts.scheme().into())
    }

    fn authority(&mut self, _: Handle) -> String {
        self.view(|it| it.request.head.authority().into())
    }

    fn set_authority(&mut self, _: Handle, authority: String) -> Result<(), Error> {
        let host = message::authority(&authority)?;
        let request = self.edit_request_head()?;
        request.keep_host = true;
        HeaderEdit::Set(HOST, host).apply_bounded(&mut request.headers)?;
        self.note_change("authority")
    }

    fn path(&mut self, _: Handle) -> String {
        self.note_read(Topic::Path, "");
        self.view(|it| it.request.head.target.path().into())
    }

    fn normalized_path(&mut self, _: Handle) -> String {
        self.note_read(Topic::NormalizedPath, "");
        self.view(|it| crate::matching::path::normalize(it.request.head.target.path()).into_owned())
    }

    fn set_path(&mut self, _: Handle, path: String) -> Result<(), Error> {
        self.edit(Side::Request)?.request.head.set_path(&path).map_err(invalid)?;
        self.note_change("path")
    }

    fn query(&mut self, _: Handle) -> Option<String> {
        self.note_read(Topic::Query, "");
        self.view(|it| it.request.head.target.query().map(String::from))
    }

    fn set_query(&mut self, _: Handle, query: Option<String>) -> Result<(), Error> {
        self.edit_request_head()?.set_query(query.as_deref()).map_err(invalid)?;
        self.note_change("query")
    }

    fn status(&mut self, _: Handle) -> Option<u16> {
        self.view(|it| Some(it.response.as_ref()?.status.as_u16()))
    }

    fn set_status(&mut self, _: Handle, status: u16) -> Result<(), Error> {
        let response = self.edit(Side::Response)?.response.as_mut().ok_or_else(no_response)?;
        response.status = message::status(status)?;
        self.note_change("status")
    }

    fn header(&mut self, _: Handle, side: wit::Side, name: String) -> Option<Vec<u8>> {
        self.note_read(header_topic(side.into()), &name);
        self.view(|it| Some(it.headers(side.into())?.get(name)?.as_bytes().into()))
    }

    fn header_values(&mut self, _: Handle, side: wit::Side, name: String) -> Vec<Vec<u8>> {
        self.note_read(header_topic(side.into()), &name);
        self.view(|it| {
            let lines = it.headers(side.into()).into_iter().flat_map(|all| all.get_all(&name));
            lines.map(|value| value.as_bytes().into()).collect()
        })
    }

    fn headers(&mut self, _: Handle, side: wit::Side) -> Vec<Field> {
        self.view(|it| it.headers(side.into()).map(message::fields).unwrap_or_default())
    }

    fn set_header(
        &mut self,
        _: Handle,
        side: wit::Side,
        name: String,
        value: Vec<u8>,
    ) -> Result<(), Error> {
        self.edit_header(side.into(), &name, |name| {
            Ok(HeaderEdit::Set(name.clone(), message::header_value(name, &value)?))
        })
    }

    fn append_header(
        &mut self,
        _: Handle,
        side: wit::Side,
        name: String,
        value: Vec<u8>,
    ) -> Result<(), Error> {
        self.edit_header(side.into(), &name, |name| {
            Ok(HeaderEdit::Append(name.clone(), message::header_value(name, &value)?))
        })
    }

    fn remove_header(&mut self, _: Handle, side: wit::Side, name: String) -> Result<(), Error> {
        self.edit_header(side.into(), &name, |name| Ok(HeaderEdit::Remove(name.clone())))
    }

    async fn body(&mut self, _: Handle, side: wit::Side) -> Result<Vec<u8>, Error> {
        self.whole_body(side.into()).await.map(Into::into)
    }

    fn set_body(&mut self, _: Handle, side: wit::Side, body: Vec<u8>) -> Result<(), Error> {
        let limit = self.profile.limits.body;
        let exchange = self.edit(side.into())?;
        exchange.headers(side.into()).ok_or_else(no_response)?;
        message::check_body_size(body.len(), limit)?;
        check_no_websocket(exchange)?;
        exchange.set_body(side.into(), body.into());
        Ok(())
    }

    fn stream_body(&mut self, _: Handle, side: wit::Side, state: Vec<u8>) -> Result<(), Error> {
        let side = side.into();
        check_no_websocket(self.edit(side)?)?;
        self.defer().streams.sides[side as usize] = self.stream_request(state, false)?;
        Ok(())
    }

    fn client_ip(&mut self, _: Handle) -> String {
        self.note_read(Topic::ClientIp, "");
        self.view(|it| it.facts.client_ip_text().into_owned())
    }

    fn route_id(&mut self, _: Handle) -> String {
        self.note_read(Topic::RouteId, "");
        self.view(|it| it.facts.route_id().into())
    }

    fn path_param(&mut self, _: Handle, name: String) -> Option<String> {
        self.view(|it| it.facts.capture(&name).map(String::from))
    }

    fn set_upstream(&mut self, _: Handle, name: String) -> Result<(), Error> {
        self.edit(Side::Request)?;
        let upstream = self.profile.granted_upstream(&name)?.name.clone();
        self.scope.call_mut()?.exchange.chosen_upstream = Some(upstream);
        self.note_change("upstream")
    }

    fn property(&mut self, _: Handle, name: String) -> Option<String> {
        self.note_read(Topic::Property, &name);
        self.view(|it| Some(Property::named(&name).of(it)?.into_text().into()))
    }

    fn elapsed(&mut self, _: Handle) -> u64 {
        self.view(|it| it.facts.started.elapsed().as_micros().try_into().unwrap_or(u64::MAX))
    }

    fn attribute(&mut self, _: Handle, name: String) -> Option<String> {
        self.note_read(Topic::Attribute, &name);
        self.view(|it| it.attributes.get(&name).map(String::from))
    }

    fn set_attribute(&mut self, _: Handle, name: String, value: String) -> Result<(), Error> {
        if self.scope.hook() != Some(Hook::Message) {
            self.edit(Side::Response)?;
        } else if Attributes::is_identity(&name) {
            return Err(invalid("the caller cannot change in `on-message`"));
        }
        self.profile.check_attribute(&name)?;
        Attributes::check_size(&name, &value).map_err(too_large)?;
        self.note_edit(Topic::Attribute, &name);
        self.store_attribute(name.into(), value, true)
    }

    fn caller(&mut self, _: Handle) -> wit::Caller {
        let [consumer, issuer, subject] = self.view(|it| {
            let Caller { consumer, issuer, subject, .. } = it.caller();
            [consumer, issuer, subject].map(|name| name.map(String::from))
        });
        wit::Caller { consumer, issuer, subject }
    }

    fn set_reason(&mut self, _: Handle, reason: String) -> Result<(), Error> {
        self.defer_reason(&reason)
    }

    fn stream_reply(&mut self, _: Handle, state: Vec<u8>) -> Result<(), Error> {
        self.scope.call_in(&[Hook::Request, Hook::Response], "stream-reply")?;
        self.defer().streams.reply = self.stream_request(state, false)?;
        Ok(())
    }

    fn stream_response_to_end(&mut self, _: Handle, state: Vec<u8>) -> Result<(), Error> {
        check_no_websocket(self.edit(Side::Response)?)?;
        self.defer().streams.sides[Side::Response as usize] = self.stream_request(state, true)?;
        Ok(())
    }

    async fn trailers(&mut self, _: Handle, side: wit::Side) -> Result<Vec<Field>, Error> {
        let side = Side::from(side);
        if let Some(set) = self.deferred.as_ref().and_then(|it| it.trailers[side as usize].as_ref())
        {
            return Ok(message::fields(set));
        }
        self.whole_body(side).await?;
        let message = self.scope.call_mut()?.exchange.message_mut(side);
        Ok(message.and_then(|(_, body)| body.trailers()).map(message::fields).unwrap_or_default())
    }

    fn set_trailers(
        &mut self,
        _: Handle,
        side: wit::Side,
        trailers: Vec<Field>,
    ) -> Result<(), Error> {
        let side = Side::from(side);
        let exchange = self.edit(side)?;
        exchange.headers(side).ok_or_else(no_response)?;
        check_no_websocket(exchange)?;
        self.defer().trailers[side as usize] = Some(self.trailer_map(&trailers)?);
        Ok(())
    }

    fn forward(
        &mut self,
        _: Handle,
        upstream: String,
        target: Option<String>,
        body: Option<Vec<u8>>,
    ) -> Result<(), Error> {
        self.defer_forward(&upstream, target, body)
    }

    fn end_streams_after(&mut self, _: Handle, ms: u64) -> Result<(), Error> {
        let exchange = &mut self.scope.call_in(&[Hook::Request], "end-streams-after")?.exchange;
        if exchange.credentials.is_full() {
            return Err(too_large("the request has 64 credentials and time limits"));
        }
        let limit = TimeLimit { since: Instant::now(), length: Duration::from_millis(ms) };
        exchange.credentials.add(Arc::new(limit));
        Ok(())
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
