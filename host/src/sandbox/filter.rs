//! A plugin's entry as a filter of the chain.

use std::sync::Arc;

use gatewright_rules::framing;
use http_body::Body as _;

use super::host::Phase;
use super::stream::{self, StreamRequest, StreamRequests};
use super::{HookResult, PluginEntry};
use crate::chain::{Call, Context, Filter, Hook, Interests, PluginInfo};
use crate::exchange::{Exchange, ExchangeCell, Failure, Response, Side, Verdict};

#[derive(Clone)]
pub(crate) struct PluginFilter(pub(crate) Arc<PluginEntry>);

/// The state for `on-body`, saved when `on-request` asks to stream a response that is yet to come.
/// It is kept, because the request may be forwarded again and get another.
struct AwaitedResponse(StreamRequest);

impl Filter for PluginFilter {
    fn call<'a>(
        &'a self,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        mut context: Context<'a>,
    ) -> Call<'a> {
        Call::Waiting(Box::pin(async move {
            let result = self.0.run(hook, context.placement, exchange).await?;
            self.start_streams(hook, result, exchange, &mut context, || {}).await
        }))
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn interests(&self) -> Interests {
        let wants = |hook| self.0.wants(Phase::Hook(hook));
        Interests {
            response: wants(Hook::Response),
            complete: wants(Hook::Complete),
            attempt: wants(Hook::Attempt),
            message: wants(Hook::Message).then_some(self.0.plugin.profile.limits.body),
        }
    }

    fn plugin(&self) -> Option<PluginInfo<'_>> {
        let profile = &self.0.plugin.profile;
        Some(PluginInfo {
            settings: &self.0.settings,
            is_bundled: profile.is_bundled,
            names_callers: profile.grants.identity,
            has_completion_hook: self.interests().complete,
        })
    }
}

impl PluginFilter {
    /// Starts `on-body` where a hook has asked for it, and gives the hook's verdict. `on_failure` is
    /// called if `on-body` fails later.
    pub(crate) async fn start_streams(
        &self,
        hook: Hook,
        HookResult { mut verdict, stream_requests }: HookResult,
        exchange: &mut Exchange,
        context: &mut Context<'_>,
        on_failure: impl FnOnce() + Send + 'static,
    ) -> Result<Verdict, Failure> {
        let StreamRequests { sides: [request, response], reply } =
            stream_requests.map(|it| *it).unwrap_or_default();
        let (now, later) = match (hook, &mut verdict) {
            (Hook::Attempt | Hook::Message | Hook::Complete, _) => (None, None),
            (Hook::Request | Hook::Response, Verdict::Reply(answer)) => {
                if let Some(request) = reply {
                    Box::pin(self.stream_reply(answer, request, exchange, context, on_failure))
                        .await?;
                }
                return Ok(verdict);
            }
            (Hook::Request, Verdict::Proceed) => (request.map(|it| (Side::Request, it)), response),
            (Hook::Response, Verdict::Proceed) if exchange.forward_again.is_some() => (None, None),
            (Hook::Response, Verdict::Proceed) => {
                let awaited = || context.state::<AwaitedResponse>().map(|it| it.0.clone());
                (response.or_else(awaited).map(|it| (Side::Response, it)), None)
            }
        };
        if let Some(body) = now.filter(|(side, _)| has_body(exchange, *side)) {
            Box::pin(stream::start(&self.0, body, exchange, context, on_failure)).await?;
        }
        if let Some(state) = later {
            context.set_state(AwaitedResponse(state));
            context.ask_for_response();
        }
        Ok(verdict)
    }

    async fn stream_reply(
        &self,
        reply: &mut Response,
        request: StreamRequest,
        exchange: &mut Exchange,
        context: &mut Context<'_>,
        on_failure: impl FnOnce() + Send + 'static,
    ) -> Result<(), Failure> {
        // A stream starts on the exchange's response, so the reply stands in for that meanwhile.
        let placeholder = Response::local(reply.status, Default::default(), "");
        let earlier = exchange.response.replace(std::mem::replace(reply, placeholder));
        let started = match has_body(exchange, Side::Response) {
            true => {
                stream::start(&self.0, (Side::Response, request), exchange, context, on_failure)
                    .await
            }
            false => Ok(()),
        };
        if let Some(streaming) = std::mem::replace(&mut exchange.response, earlier) {
            *reply = streaming;
        }
        started
    }
}

fn has_body(exchange: &mut Exchange, side: Side) -> bool {
    let request = &exchange.request;
    match (side, &mut exchange.response) {
        (Side::Response, Some(response)) => {
            framing::prepare_stream(&exchange.facts.method, response.status, &mut response.headers)
        }
        _ => {
            !request.body.is_end_stream()
                || request.head.headers.contains_key(http::header::CONTENT_LENGTH)
        }
    }
}
