//! What an instance is running, and what it is handed for that. Nothing of a request stays in the
//! store afterwards.

use http::HeaderName;

use super::invalid;
use crate::chain::Hook;
use crate::exchange::{Exchange, Reserved};
use crate::sandbox::bindings::Error;
use crate::sandbox::recorder::Recorder;

#[derive(Default)]
pub(in crate::sandbox) enum Scope {
    /// The instance is starting, or is entering or leaving its serving loop.
    #[default]
    Idle,
    Configure {
        /// Whether the configuration is loading. Otherwise another instance has taken these settings.
        is_first: bool,
        reserved: Reserved,
    },
    Hook(HookCall),
}

pub(in crate::sandbox) struct HookCall {
    pub(in crate::sandbox) phase: Phase,
    /// That of `on-body` has only the request's facts.
    pub(in crate::sandbox) exchange: Box<Exchange>,
    pub(in crate::sandbox) recorder: Recorder,
}

/// One of the chain's hooks, or `on-body`, which the chain does not run.
#[derive(Clone, Copy)]
pub(in crate::sandbox) enum Phase {
    Hook(Hook),
    Body,
}

impl Phase {
    pub(in crate::sandbox) fn name(self) -> &'static str {
        match self {
            Self::Hook(Hook::Request) => "on-request",
            Self::Hook(Hook::Response) => "on-response",
            Self::Hook(Hook::Complete) => "on-complete",
            Self::Body => "on-body",
        }
    }

    /// Whether a key or token that is verified now becomes one of the request's credentials.
    pub(super) fn admits_callers(self) -> bool {
        match self {
            Self::Hook(Hook::Request) => true,
            Self::Hook(Hook::Response | Hook::Complete) | Self::Body => false,
        }
    }
}

impl Scope {
    pub(in crate::sandbox) fn call(&self) -> Option<&HookCall> {
        match self {
            Self::Hook(call) => Some(call),
            Self::Idle | Self::Configure { .. } => None,
        }
    }

    /// Fails outside a hook, because loading a configuration must have no side effects.
    pub(in crate::sandbox) fn call_mut(&mut self) -> Result<&mut HookCall, Error> {
        match self {
            Self::Hook(call) => Ok(call),
            Self::Idle | Self::Configure { .. } => {
                Err(invalid("this cannot be used in `configure`; use it in a hook"))
            }
        }
    }

    pub(in crate::sandbox) fn hook(&self) -> Option<Hook> {
        match self.call()?.phase {
            Phase::Hook(hook) => Some(hook),
            Phase::Body => None,
        }
    }

    /// The headers that `configure` has reserved.
    pub(in crate::sandbox) fn reserved_headers(&self) -> Vec<&HeaderName> {
        match self {
            Self::Configure { reserved, .. } => reserved.iter().collect(),
            Self::Idle | Self::Hook(_) => Vec::new(),
        }
    }
}
