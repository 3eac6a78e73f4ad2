//! The one trait that native filters, login filters and plugins implement.

use std::any::Any;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::HeaderName;

use super::{Context, Template};
use crate::exchange::{Exchange, ExchangeCell, Failure, Verdict};

/// A moment in a request's life at which filters run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hook {
    /// In the order of the route's filters, before the upstream is called.
    Request,
    /// Before each attempt at an upstream, in order. It is given a copy of the exchange.
    Attempt,
    /// In reverse order, on each filter that let the request proceed.
    Response,
    /// For each WebSocket message: in order for the client's, and in reverse for the upstream's.
    Message,
    /// After the last byte, or when the client is gone, on each filter that the request reached.
    Complete,
}

impl Hook {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Request => "on-request",
            Self::Attempt => "on-attempt",
            Self::Response => "on-response",
            Self::Message => "on-message",
            Self::Complete => "on-complete",
        }
    }
}

/// The hooks that a filter wants beside `Hook::Request`. One that it does not want costs nothing.
#[derive(Clone, Copy, Default)]
pub(crate) struct Interests {
    pub(crate) response: bool,
    pub(crate) complete: bool,
    pub(crate) attempt: bool,
    /// The size of the largest message that it takes.
    pub(crate) message: Option<usize>,
}

impl Interests {
    pub(crate) const NONE: Self =
        Self { response: false, complete: false, attempt: false, message: None };
}

/// A hook's run. A filter that needs no waiting needs no boxed future.
pub(crate) enum Call<'a> {
    Done(Result<Verdict, Failure>),
    Waiting(BoxFuture<'a, Result<Verdict, Failure>>),
}

/// What the chain and its users may ask about a filter that is a plugin.
#[derive(Clone, Copy)]
pub(crate) struct PluginInfo<'a> {
    /// The entry's settings, as JSON.
    pub(crate) settings: &'a Arc<str>,
    pub(crate) is_bundled: bool,
    /// Whether it has the identity grant.
    pub(crate) names_callers: bool,
    /// Whether its current version has `on-complete`, whatever a candidate has.
    pub(crate) has_completion_hook: bool,
}

/// One entry of a `filters` list, configured. Many routes and requests share it, so what belongs to
/// one request goes into the [`Context`].
///
/// A filter that never waits implements `on_request`, `on_response` or both. One that may wait
/// implements `call` and `may_wait` instead.
pub(crate) trait Filter: Any + Send + Sync {
    /// May edit the request, or answer it. A `Failure` refuses it with that failure's status.
    fn on_request(&self, _: &mut Exchange) -> Result<Verdict, Failure> {
        Ok(Verdict::Proceed)
    }

    /// May edit the response. A `Failure` takes the response's place.
    fn on_response(&self, _: &mut Exchange) -> Result<(), Failure> {
        Ok(())
    }

    /// Runs a hook, and counts its refusal or failure. The chain calls nothing else for a request.
    fn call<'a>(
        &'a self,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        context: Context<'a>,
    ) -> Call<'a> {
        let placement = context.placement;
        Call::Done(match hook {
            Hook::Request => {
                let span = placement.span("on-request", &mut exchange.facts);
                placement.count(self.on_request(exchange), span)
            }
            Hook::Response => {
                placement.count(self.on_response(exchange).map(|()| Verdict::Proceed), None)
            }
            Hook::Attempt | Hook::Message | Hook::Complete => Ok(Verdict::Proceed),
        })
    }

    /// `explain` does not run a filter that may wait, as that may contact something.
    fn may_wait(&self) -> bool {
        false
    }

    fn interests(&self) -> Interests {
        Interests { response: true, ..Interests::NONE }
    }

    fn plugin(&self) -> Option<PluginInfo<'_>> {
        None
    }

    /// For a filter that wraps two versions of a plugin: the one that is not on trial.
    fn current_version(&self) -> Option<&dyn Filter> {
        None
    }

    /// Each route that uses the filter must capture what these ask for.
    fn templates(&self) -> Vec<&Template> {
        Vec::new()
    }

    /// By this the gateway finds a condition that asks for a header too early.
    fn sets_request_header(&self, _: &HeaderName) -> bool {
        false
    }

    /// By this and the next two, the gateway finds rewrites that lead past a guard.
    fn edits_path(&self) -> bool {
        false
    }

    /// Whether it replaces this path with one that holds nothing of it.
    fn replaces_whole(&self, _path: &str) -> bool {
        false
    }

    /// The most segments of its own that it puts into a path.
    fn added_segments(&self) -> usize {
        0
    }
}

impl dyn Filter {
    pub(crate) fn downcast_ref<T: Filter>(&self) -> Option<&T> {
        (self as &dyn Any).downcast_ref()
    }
}

impl Call<'_> {
    pub(super) async fn result(self) -> Result<Verdict, Failure> {
        match self {
            Self::Done(result) => result,
            Self::Waiting(future) => future.await,
        }
    }
}
