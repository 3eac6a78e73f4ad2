//! `http`: the request in flight and its response.

use std::pin::pin;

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
use crate::exchange::{Attributes, Body, Exchange, Failure, HeaderEdit, Kind, Property, Side};
use crate::sandbox::bindings::{Error, Field, http as wit};
use crate::sandbox::standing::unless_refused;
use crate::sandbox::{Profile, StreamRequests};

type Handle = Resource<wit::Exchange>;

#[derive(Default)]
pub(super) struct State {
    header_names: HeaderNames,
    stream_requests: StreamRequests,
    /// Why a body could not be read. If the hook then fails, this is the real cause.
    body_failure: Option<Failure>,
}

impl State {
    /// Takes what belongs to the hook that has just returned.
    pub(super) fn finish(&mut self) -> (StreamRequests, Option<Failure>) {
        (self.stream_requests.take(), self.body_failure.take())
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
            (Phase::Hook(Hook::Complete) | Phase::Body, _) => {
                Err(invalid(format_args!("the exchange is read-only in `{}`", self.phase.name())))
            }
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

    fn edit_header(
        &mut self,
        side: Side,
        name: &str,
        edit: impl FnOnce(&HeaderName) -> Result<HeaderEdit, Error>,
    ) -> Result<(), Error> {
        self.briefing.end_batch();
        let exchange = self.scope.call_mut()?.editable(side)?;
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

fn check_no_websocket(exchange: &Exchange) -> Result<(), Error> {
    match exchange.is_websocket() {
        true => Err(invalid("a WebSocket has no body, and filters do not see its messages")),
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
        Ok(())
    }

    fn scheme(&mut self, _: Handle) -> String {
        self.view(|it| it.facts.scheme().into())
    }

    fn authority(&mut self, _: Handle) -> String {
        self.view(|it| it.request.head.authority().into())
    }

    fn set_authority(&mut self, _: Handle, authority: String) -> Result<(), Error> {
        let host = message::authority(&authority)?;
        let request = &mut self.edit(Side::Request)?.request.head;
        request.keep_host = true;
        Ok(HeaderEdit::Set(HOST, host).apply_bounded(&mut request.headers)?)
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
        self.edit(Side::Request)?.request.head.set_path(&path).map_err(invalid)
    }

    fn query(&mut self, _: Handle) -> Option<String> {
        self.note_read(Topic::Query, "");
        self.view(|it| it.request.head.target.query().map(String::from))
    }

    fn set_query(&mut self, _: Handle, query: Option<String>) -> Result<(), Error> {
        self.edit(Side::Request)?.request.head.set_query(query.as_deref()).map_err(invalid)
    }

    fn status(&mut self, _: Handle) -> Option<u16> {
        self.view(|it| Some(it.response.as_ref()?.status.as_u16()))
    }

    fn set_status(&mut self, _: Handle, status: u16) -> Result<(), Error> {
        let response = self.edit(Side::Response)?.response.as_mut().ok_or_else(no_response)?;
        response.status = message::status(status)?;
        Ok(())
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
        let side = side.into();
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
            Ok(bytes) => Ok(bytes.into()),
            Err(failure) if failure.kind == Kind::BodyTooLarge => {
                Err(Error::TooLarge(format!("{failure} (limits.body)")))
            }
            Err(failure) => Err(Error::from(&*self.http.body_failure.insert(failure))),
        }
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
        message::check_body_size(state.len(), self.profile.limits.body)?;
        self.http.stream_requests.get_or_insert_default()[side as usize] = Some(state);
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
        Ok(())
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
        self.edit(Side::Response)?;
        self.profile.check_attribute(&name)?;
        Attributes::check_size(&name, &value).map_err(too_large)?;
        self.note_edit(Topic::Attribute, &name);
        self.store_attribute(name.into(), value, true)
    }

    fn drop(&mut self, _: Handle) -> wasmtime::Result<()> {
        Ok(())
    }
}
