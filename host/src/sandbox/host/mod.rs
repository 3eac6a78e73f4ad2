//! The host's side of the WIT: one file for each interface, which also owns that interface's state.
//!
//! `Host` is the data of an instance's store. It gathers those states, and resets them when a call
//! begins and ends. A guest's mistake returns an error to the guest. Only exceeding a limit traps.

mod body_stream;
mod caller;
mod combined;
mod deferred;
pub(super) mod fields;
mod files;
mod header_names;
mod http;
mod jwt;
mod limiter;
mod outbound;
mod scope;
mod store;
mod telemetry;
mod timer;
mod undo;
mod wasi;
mod wasi_http;

use std::mem::take;
use std::sync::Arc;

use gatewright_rules::headers::TooManyHeaders;
pub(super) use gatewright_rules::limits::shorten;
use gatewright_rules::{Violation, message};
use wasmtime::component::{HasSelf, Linker};
use wasmtime_wasi::p2::bindings::filesystem;

pub(super) use self::body_stream::{BodyStream, StreamItem};
pub(super) use self::scope::{HookCall, Phase, Scope};
use super::bindings::{self, Error, Reply, hooks, types};
use super::fault::Fault;
use super::memory::{Footprint, MemoryLimiter};
use super::memory_account::MemoryAccount;
use super::{HookResult, Plugin, Profile, fast_path};
use crate::chain::Hook;
use crate::exchange::{Body, Failure, Kind, Response, Verdict};
use crate::state::StateError;
use crate::telemetry::metrics::Cause;

/// A hook's return value, as the guest gave it.
pub(super) type Returned = Result<hooks::Verdict, Error>;

pub(super) struct Host {
    pub(super) profile: Arc<Profile>,
    pub(super) scope: Scope,
    /// Whether the instance is in its serving loop.
    pub(super) is_serving: bool,
    pub(super) memory: MemoryLimiter,
    http: http::State,
    deferred: Option<Box<deferred::Deferred>>,
    pub(super) undo: undo::UndoLog,
    pub(super) stream: Option<Box<BodyStream>>,
    pub(super) claims: jwt::ClaimsTable,
    pub(super) identity: caller::IdentityEdits,
    telemetry: telemetry::State,
    pub(super) briefing: fast_path::State,
    wasi: wasi::Wasi,
    wasi_http: Option<Box<wasi_http::State>>,
}

impl Host {
    pub(super) fn new(plugin: &Plugin, account: Arc<MemoryAccount>) -> Self {
        Self {
            profile: plugin.profile.clone(),
            scope: Scope::Idle,
            is_serving: false,
            memory: MemoryLimiter::new(plugin.profile.limits.memory, account),
            http: Default::default(),
            deferred: None,
            undo: Default::default(),
            stream: None,
            claims: Default::default(),
            identity: Default::default(),
            telemetry: Default::default(),
            briefing: Default::default(),
            wasi: wasi::Wasi::new(),
            wasi_http: None,
        }
    }

    pub(super) fn begin(&mut self, scope: Scope) {
        self.briefing.begin();
        self.telemetry = Default::default();
        self.wasi_http = None;
        self.scope = scope;
    }

    /// Turns what the running hook returned into its result for the chain.
    pub(super) fn conclude(&mut self, returned: Returned) -> Result<HookResult, Fault> {
        let returned = self.briefing.take_stopped().unwrap_or(returned);
        let deferred = self.deferred.take();
        let Some(&HookCall { phase, .. }) = self.scope.call() else {
            return Ok(HookResult::PROCEED);
        };
        let invalid = |error| Fault::returned(&error, Kind::FilterFailed);
        let verdict = match (returned, phase) {
            (Ok(hooks::Verdict::Reply(reply)), Phase::Hook(Hook::Request | Hook::Response)) => {
                let response = response_from(reply, self.profile.limits.body);
                let mut response = response.map_err(invalid)?;
                if let (Some(call), Some(body)) = (self.scope.call(), response.body.as_whole()) {
                    response.body = Body::whole(call.exchange.charged(body.clone()));
                }
                // Any reason so far was for the response that this one replaces.
                self.scope.call_mut().map_err(invalid)?.exchange.facts.reason = None;
                Verdict::Reply(Box::new(response))
            }
            (Ok(_), _) => Verdict::Proceed,
            (Err(error), _) => {
                let kind = match phase {
                    Phase::Hook(Hook::Request | Hook::Attempt) => Kind::BodyTooLarge,
                    Phase::Hook(Hook::Response | Hook::Complete) => Kind::BadResponse,
                    Phase::Hook(Hook::Message) | Phase::Body | Phase::Timer | Phase::Shutdown => {
                        Kind::FilterFailed
                    }
                };
                let body_failure = deferred.and_then(|it| it.body_failure);
                let of_body = body_failure.map(|failure| Fault::of(Cause::Body, failure));
                return Err(of_body.unwrap_or_else(|| Fault::returned(&error, kind)));
            }
        };
        let stream_requests = match deferred {
            Some(deferred) => Some(self.apply_deferred(*deferred, &verdict).map_err(invalid)?),
            None => None,
        };
        Ok(HookResult { verdict, stream_requests })
    }

    /// Ends a call that has returned, and gives back what it was handed.
    pub(super) fn end(&mut self) -> Option<HookCall> {
        self.log_output();
        self.undo.commit();
        self.claims.clear();
        self.settle_caller();
        self.take_call()
    }

    /// Like `end`, for a call that will never return.
    pub(super) fn abort(&mut self) -> Option<HookCall> {
        let mut call = self.take_call()?;
        self.undo.roll_back(&mut call.exchange);
        Some(call)
    }

    fn take_call(&mut self) -> Option<HookCall> {
        self.wasi_http = None;
        match take(&mut self.scope) {
            Scope::Hook(call) => Some(call),
            Scope::Idle | Scope::Configure { .. } => None,
        }
    }

    /// Begins a host function that can wait. Only a hook may call one, and its edits so far become
    /// final.
    fn before_wait(&mut self) -> Result<(&Profile, &mut HookCall), Error> {
        self.undo.commit();
        Ok((&self.profile, self.scope.call_mut()?))
    }

    /// Adds what the guest printed to a fault.
    pub(super) fn explain(&self, fault: Fault) -> Fault {
        fault.with_output(&self.wasi.take_output().unwrap_or_default())
    }

    pub(super) fn footprint(&mut self) -> Footprint {
        let mut footprint = self.memory.footprint();
        footprint.is_due_for_recycling |=
            self.claims.is_due_for_recycling() || self.leaks_http_handles();
        footprint
    }
}

impl Profile {
    /// Builds a `denied` error that names the setting to add.
    fn denied(&self, what: impl std::fmt::Display, setting: impl std::fmt::Display) -> Error {
        Error::Denied(format!("{what}; add `allow.{setting}` to [plugins.{}]", self.name))
    }

    fn check_identity_grant(&self, action: &str, name: &str) -> Result<(), Error> {
        if self.grants.identity {
            return Ok(());
        }
        let what = format_args!("{action} `{}` needs the identity grant", shorten(name));
        Err(self.denied(what, "identity = true"))
    }
}

impl types::Host for Host {}

pub(super) fn link(linker: &mut Linker<Host>) -> wasmtime::Result<()> {
    macro_rules! generated {
        ($($interface:ident),*) => {
            $(bindings::$interface::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;)*
        };
    }
    generated!(types, http, outbound, store, limiter, jwt, telemetry, timer, files);
    wasmtime_wasi_http::p2::add_only_http_to_linker_async(linker)?;
    // These take the place of Wasmtime's, which read the disk.
    linker.allow_shadowing(true);
    filesystem::types::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;
    filesystem::preopens::add_to_linker::<_, HasSelf<_>>(linker, |host| host)?;
    fast_path::link(linker)
}

pub(super) fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}

fn too_large(bound: &str) -> Error {
    Error::TooLarge(bound.into())
}

fn response_from(reply: Reply, body_limit: usize) -> Result<Response, Error> {
    message::check_body_size(reply.body.len(), body_limit)?;
    let (status, headers) = (message::status(reply.status)?, message::header_map(&reply.headers)?);
    Ok(Response::local(status, headers, reply.body))
}

impl From<Violation> for Error {
    fn from(violation: Violation) -> Self {
        match violation {
            Violation::Invalid(text) => Self::Invalid(text),
            Violation::TooLarge(text) => Self::TooLarge(text),
        }
    }
}

impl From<TooManyHeaders> for Error {
    fn from(error: TooManyHeaders) -> Self {
        Violation::from(error).into()
    }
}

impl From<StateError> for Error {
    fn from(error: StateError) -> Self {
        match error {
            StateError::Invalid(text) => Self::Invalid(text),
            StateError::TooLarge(text) => Self::TooLarge(text),
            StateError::Unavailable(text) => Self::Unavailable(text),
            StateError::TimedOut(text) => Self::TimedOut(text),
        }
    }
}

impl From<&Failure> for Error {
    fn from(failure: &Failure) -> Self {
        let text = failure.to_string();
        match failure.kind {
            Kind::BodyTooLarge | Kind::TargetTooLong | Kind::TooManyHeaders => Self::TooLarge(text),
            Kind::TimedOut | Kind::ClientStalled => Self::TimedOut(text),
            Kind::CannotConnect
            | Kind::BadResponse
            | Kind::NoEndpoint
            | Kind::BreakerOpen
            | Kind::UpstreamBusy
            | Kind::Overloaded
            | Kind::Unavailable
            | Kind::ClientLeft => Self::Unavailable(text),
            Kind::BadRequest | Kind::BadFraming | Kind::UnknownEncoding => Self::Invalid(text),
            Kind::Forbidden
            | Kind::Revoked
            | Kind::NoRoute
            | Kind::NotImplemented
            | Kind::FilterFailed => Self::Other(text),
        }
    }
}
