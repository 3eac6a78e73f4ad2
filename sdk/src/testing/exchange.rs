//! The `exchange` resource of the filter interface, on the fake host.

use std::cell::{RefCell, RefMut};
use std::time::Duration;

use gatewright_rules::attributes::{Attributes, CONSUMER, ISSUER, RECHECK, SUBJECT};
use gatewright_rules::headers::HeaderEdit;
use gatewright_rules::{Violation, limits, message, path};
use http::HeaderName;
use http::header::HOST;

use super::flight::{Flight, ForwardAgain};
use super::sys::Hook;
use super::{Host, invalid, refused, too_large};
use crate::message::{Fields, into_text};
use crate::{Caller, Result, Side};

#[derive(Debug)]
pub(crate) struct Exchange {
    pub(super) host: Host,
    pub(super) flight: RefCell<Flight>,
}

impl Exchange {
    fn editable(&self, side: Side) -> Result<RefMut<'_, Flight>> {
        let flight = self.flight.borrow_mut();
        flight.check_editable(side)?;
        Ok(flight)
    }

    fn editable_head(&self, side: Side) -> Result<RefMut<'_, Flight>> {
        let flight = self.flight.borrow_mut();
        flight.check_head_editable(side)?;
        Ok(flight)
    }

    /// The flight, if this hook is the one that is running.
    fn only_in(&self, hook: Hook, function: &str) -> Result<RefMut<'_, Flight>> {
        let flight = Some(self.flight.borrow_mut()).filter(|flight| flight.hook == hook);
        flight.ok_or_else(|| invalid(format!("`{function}` cannot be used in this hook")))
    }

    fn edit_header(
        &self,
        side: Side,
        name: &str,
        edit: impl FnOnce(HeaderName) -> Result<HeaderEdit, Violation>,
    ) -> Result<()> {
        let (mut flight, world) = (self.editable_head(side)?, self.host.world.borrow());
        let edit = message::editable_name(name).and_then(edit).map_err(refused)?;
        if side == Side::Request {
            message::check_request_header(edit.name()).map_err(refused)?;
            if world.reserved.contains(edit.name()) {
                world.require_identity(name)?;
                flight.identity.headers.note(&edit);
            }
        }
        flight.edit(side, edit)
    }

    pub(crate) fn method(&self) -> String {
        self.flight.borrow().method.to_string()
    }

    pub(crate) fn set_method(&self, method: &str) -> Result<()> {
        let mut flight = self.editable(Side::Request)?;
        flight.method = message::method(method).map_err(refused)?;
        Ok(())
    }

    pub(crate) fn scheme(&self) -> String {
        if self.flight.borrow().client.secure { "https" } else { "http" }.to_owned()
    }

    pub(crate) fn authority(&self) -> String {
        self.header_text(Side::Request, "host").unwrap_or_default()
    }

    pub(crate) fn set_authority(&self, authority: &str) -> Result<()> {
        let host = message::authority(authority).map_err(refused)?;
        let mut flight = self.editable_head(Side::Request)?;
        flight.keeps_host = true;
        flight.edit(Side::Request, HeaderEdit::Set(HOST, host))
    }

    pub(crate) fn path(&self) -> String {
        self.flight.borrow().target.path().to_owned()
    }

    pub(crate) fn normalized_path(&self) -> String {
        path::normalize(self.flight.borrow().target.path()).into_owned()
    }

    pub(crate) fn set_path(&self, path: &str) -> Result<()> {
        let mut flight = self.editable(Side::Request)?;
        flight.target = path::target(path, flight.target.query()).map_err(invalid)?;
        Ok(())
    }

    pub(crate) fn query(&self) -> Option<String> {
        self.flight.borrow().target.query().map(str::to_owned)
    }

    pub(crate) fn set_query(&self, query: Option<&str>) -> Result<()> {
        let mut flight = self.editable_head(Side::Request)?;
        flight.target = path::target(flight.target.path(), query).map_err(invalid)?;
        Ok(())
    }

    pub(crate) fn status(&self) -> Option<u16> {
        self.flight.borrow().status.map(u16::from)
    }

    pub(crate) fn set_status(&self, status: u16) -> Result<()> {
        let mut flight = self.editable(Side::Response)?;
        flight.check_exists(Side::Response)?;
        flight.status = Some(message::status(status).map_err(refused)?);
        Ok(())
    }

    pub(crate) fn header(&self, side: Side, name: &str) -> Option<Vec<u8>> {
        self.header_values(side, name).into_iter().next()
    }

    pub(crate) fn header_text(&self, side: Side, name: &str) -> Option<String> {
        self.header(side, name).map(into_text)
    }

    pub(crate) fn header_texts(&self, side: Side, name: &str) -> Vec<String> {
        self.header_values(side, name).into_iter().map(into_text).collect()
    }

    fn header_values(&self, side: Side, name: &str) -> Vec<Vec<u8>> {
        let mut flight = self.flight.borrow_mut();
        flight.parts(side).headers.get_all(name).iter().map(|it| it.as_bytes().into()).collect()
    }

    pub(crate) fn headers(&self, side: Side) -> Fields {
        message::fields(&self.flight.borrow_mut().parts(side).headers)
    }

    pub(crate) fn set_header(&self, side: Side, name: &str, value: &[u8]) -> Result<()> {
        self.edit_header(side, name, |name| {
            message::header_value(&name, value).map(|value| HeaderEdit::Set(name, value))
        })
    }

    pub(crate) fn append_header(&self, side: Side, name: &str, value: &[u8]) -> Result<()> {
        self.edit_header(side, name, |name| {
            message::header_value(&name, value).map(|value| HeaderEdit::Append(name, value))
        })
    }

    pub(crate) fn remove_header(&self, side: Side, name: &str) -> Result<()> {
        self.edit_header(side, name, |name| Ok(HeaderEdit::Remove(name)))
    }

    pub(crate) fn body(&self, side: Side) -> Result<Vec<u8>> {
        let mut flight = self.flight.borrow_mut();
        flight.check_exists(side)?;
        let is_kept = side == Side::Request && flight.request.body.is_held;
        if flight.check_editable(side).is_err() && !is_kept {
            return Err(invalid("the body has already been sent; read it in an earlier hook"));
        }
        let read = flight.parts(side).read(side, self.host.world.borrow().body_limit)?;
        read.map_err(|failure| flight.body_failure.insert(failure).error.clone())
    }

    pub(crate) fn set_body(&self, side: Side, body: &[u8]) -> Result<()> {
        let mut flight = self.editable(side)?;
        flight.check_exists(side)?;
        self.host.world.borrow().check_body_size(body)?;
        flight.check_no_websocket()?;
        flight.parts(side).replace(body);
        Ok(())
    }

    pub(crate) fn stream_body(&self, side: Side, state: &[u8]) -> Result<()> {
        self.ask_to_stream(side, state, false)
    }

    pub(crate) fn stream_response_to_end(&self, state: &[u8]) -> Result<()> {
        self.ask_to_stream(Side::Response, state, true)
    }

    pub(crate) fn trailers(&self, side: Side) -> Result<Fields> {
        if let Some(set) = &self.flight.borrow().new_trailers[side as usize] {
            return Ok(message::fields(set));
        }
        self.body(side)?;
        Ok(message::fields(&self.flight.borrow_mut().parts(side).trailers))
    }

    pub(crate) fn set_trailers(&self, side: Side, trailers: &Fields) -> Result<()> {
        let mut flight = self.editable(side)?;
        flight.check_exists(side).and(flight.check_no_websocket())?;
        flight.new_trailers[side as usize] = Some(self.host.world.borrow().trailer_map(trailers)?);
        Ok(())
    }

    pub(crate) fn forward(
        &self,
        upstream: &str,
        target: Option<&str>,
        body: Option<&[u8]>,
    ) -> Result<()> {
        let (mut flight, mut world) =
            (self.only_in(Hook::Response, "forward")?, self.host.world.borrow_mut());
        world.upstream(upstream)?;
        if flight.asks_for_websocket || flight.property("upstream.name").is_none() {
            return Err(invalid(
                "only an ordinary request that went to an upstream can be forwarded again",
            ));
        }
        limits::check_forwards(flight.forwards).map_err(refused)?;
        match body {
            Some(body) => world.check_body_size(body)?,
            None if flight.request.body.is_held => {}
            None => {
                return Err(invalid(
                    "the body has been sent; read it in `on_request`, or give another",
                ));
            }
        }
        let target = target.map(path::split_query).map(|(path, query)| path::target(path, query));
        let (target, body) = (target.transpose().map_err(invalid)?, body.map(Vec::from));
        flight.forward = Some(ForwardAgain { upstream: upstream.to_owned(), target, body });
        Ok(())
    }

    pub(crate) fn end_streams_after(&self, ms: u64) -> Result<()> {
        let mut flight = self.only_in(Hook::Request, "end_streams_after")?;
        let end = self.host.world.borrow().clock.saturating_add(Duration::from_millis(ms));
        flight.streams_end = Some(flight.streams_end.map_or(end, |earlier| earlier.min(end)));
        Ok(())
    }

    pub(crate) fn caller(&self) -> Caller {
        let named = |name| self.attribute(name).filter(|value| !value.is_empty());
        Caller { consumer: named(CONSUMER), issuer: named(ISSUER), subject: named(SUBJECT) }
    }

    fn ask_to_stream(&self, side: Side, state: &[u8], reads_to_end: bool) -> Result<()> {
        let mut flight = self.editable(side)?;
        flight.check_no_websocket()?;
        self.host.world.borrow().check_body_size(state)?;
        flight.stream_requests[side as usize] = Some((state.to_vec(), reads_to_end));
        Ok(())
    }

    pub(crate) fn client_ip(&self) -> String {
        self.flight.borrow().client.address.to_string()
    }

    pub(crate) fn route_id(&self) -> String {
        self.flight.borrow().given.route.clone()
    }

    pub(crate) fn path_param(&self, name: &str) -> Option<String> {
        self.flight.borrow().given.path_params.get(name).cloned()
    }

    pub(crate) fn set_upstream(&self, name: &str) -> Result<()> {
        let mut flight = self.editable(Side::Request)?;
        self.host.world.borrow_mut().upstream(name)?;
        flight.upstream = Some(name.to_owned());
        Ok(())
    }

    pub(crate) fn property(&self, name: &str) -> Option<String> {
        match name {
            "request.duration-ms" => Some((self.elapsed() as f64 / 1000.0).to_string()),
            _ => self.flight.borrow().property(name),
        }
    }

    pub(crate) fn elapsed(&self) -> u64 {
        let elapsed = self.host.world.borrow().clock - self.flight.borrow().arrived;
        u64::try_from(elapsed.as_micros()).unwrap_or(u64::MAX)
    }

    pub(crate) fn attribute(&self, name: &str) -> Option<String> {
        self.flight.borrow().attributes.get(name).map(str::to_owned)
    }

    pub(crate) fn set_attribute(&self, name: &str, value: &str) -> Result<()> {
        let mut flight = self.flight.borrow_mut();
        if flight.hook != Hook::Message {
            flight.check_editable(Side::Response)?;
        } else if Attributes::is_identity(name) {
            return Err(invalid("the caller cannot change in `on_message`"));
        }
        self.host.world.borrow().check_attribute(name)?;
        if name == RECHECK {
            Attributes::check_size(name, value).map_err(too_large)?;
            flight.to_recheck = Some(value.to_owned());
            return Ok(());
        }
        let changes_subject = name == SUBJECT && flight.attributes.get(name) != Some(value);
        flight.identity.changed_subject |= changes_subject;
        flight.attributes.set(name.to_owned().into(), value.to_owned()).map_err(too_large)
    }
}
