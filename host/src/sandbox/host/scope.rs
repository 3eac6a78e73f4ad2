//! What an instance is running, and what it is handed for that. Nothing of a request stays in the
//! store afterwards.

use http::HeaderName;

use super::invalid;
use crate::chain::Hook;
use crate::exchange::{Exchange, Reserved};
use crate::sandbox::bindings::Error;
use crate::sandbox::recorder::Recorder;
use crate::sandbox::timers::Schedule;

#[derive(Default)]
pub(in crate::sandbox) enum Scope {
    /// The instance is starting, or is entering or leaving its serving loop.
    #[default]
    Idle,
    Configure {
        /// Whether the configuration is loading. Otherwise another instance has taken these settings.
        is_first: bool,
        reserved: Reserved,
        timer: Option<Schedule>,
    },
    Hook(HookCall),
}

pub(in crate::sandbox) struct HookCall {
    pub(in crate::sandbox) phase: Phase,
    /// That of `on-body` has only the request's facts, and that of a timer is empty.
    pub(in crate::sandbox) exchange: Box<Exchange>,
    pub(in crate::sandbox) recorder: Recorder,
}

/// One of the chain's hooks, or one that the chain does not run.
#[derive(Clone, Copy)]
pub(in crate::sandbox) enum Phase {
    Hook(Hook),
    Body,
    Timer,
    Shutdown,
}

impl Phase {
    pub(in crate::sandbox) const COUNT: usize = 8;

    pub(in crate::sandbox) fn index(self) -> usize {
        match self {
            Self::Body => 0,
            Self::Timer => 1,
            Self::Shutdown => 2,
            Self::Hook(hook) => 3 + hook as usize,
        }
    }

    pub(in crate::sandbox) fn has_request(self) -> bool {
        match self {
            Self::Hook(_) | Self::Body => true,
            Self::Timer | Self::Shutdown => false,
        }
    }

    pub(in crate::sandbox) fn has_waiting_client(self) -> bool {
        match self {
            Self::Hook(Hook::Request | Hook::Attempt | Hook::Response | Hook::Message)
            | Self::Body => true,
            Self::Hook(Hook::Complete) | Self::Timer | Self::Shutdown => false,
        }
    }

    pub(in crate::sandbox) fn name(self) -> &'static str {
        match self {
            Self::Hook(hook) => hook.name(),
            Self::Body => "on-body",
            Self::Timer => "on-timer",
            Self::Shutdown => "on-shutdown",
        }
    }

    /// Whether a key or token that is verified now becomes one of the request's credentials.
    pub(super) fn admits_callers(self) -> bool {
        match self {
            Self::Hook(Hook::Request) => true,
            Self::Hook(Hook::Attempt | Hook::Response | Hook::Message | Hook::Complete)
            | Self::Body
            | Self::Timer
            | Self::Shutdown => false,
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
            Phase::Body | Phase::Timer | Phase::Shutdown => None,
        }
    }

    /// The running call, if it is one of `hooks`. `function` names the caller in the error.
    pub(super) fn call_in(
        &mut self,
        hooks: &[Hook],
        function: &str,
    ) -> Result<&mut HookCall, Error> {
        let call = self.call_mut()?;
        if matches!(call.phase, Phase::Hook(hook) if hooks.contains(&hook)) {
            return Ok(call);
        }
        let names =
            Vec::from_iter(hooks.iter().map(|hook| format!("`{}`", Phase::Hook(*hook).name())));
        let (here, there) = (call.phase.name(), names.join(" or "));
        Err(invalid(format_args!("`{function}` cannot be used in `{here}`; use it in {there}")))
    }

    /// The timer that `configure` has started.
    pub(in crate::sandbox) fn schedule(&self) -> Option<Schedule> {
        match self {
            Self::Configure { timer, .. } => *timer,
            Self::Idle | Self::Hook(_) => None,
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
