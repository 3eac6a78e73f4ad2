//! Native filters that talk to an issuer. They hold its secrets, which no plugin is given.

mod backchannel_logout;
mod oidc_login;

use std::sync::Arc;

use schemars::JsonSchema;

pub(super) use self::oidc_login::OidcLogin;
use crate::chain::{Call, Context, Filter, Hook};
use crate::config::schema::Describe;
use crate::config::{ConfigError, Settings};
use crate::exchange::{Exchange, Failure, Verdict};
use crate::identity::login::LoginTable;
use crate::sandbox::Services;

type Build = fn(&Settings, &Services) -> Result<Arc<dyn Filter>, ConfigError>;

pub(super) const ALL: &[(&str, Build, Describe)] = &[
    ("backchannel-logout", backchannel_logout::build, backchannel_logout::Table::json_schema),
    ("oidc-login", oidc_login::build, LoginTable::json_schema),
];

/// `Filter::call` for a filter whose only hook is `on_request`.
fn call<'a, Running>(
    hook: Hook,
    exchange: &'a mut Exchange,
    Context { placement, .. }: Context<'a>,
    on_request: impl FnOnce(&'a mut Exchange) -> Running,
) -> Call<'a>
where
    Running: Future<Output = Result<Verdict, Failure>> + Send + 'a,
{
    match hook {
        Hook::Request => {
            let span = placement.span("on-request", &mut exchange.facts);
            let running = on_request(exchange);
            Call::Waiting(Box::pin(async move { placement.count(running.await, span) }))
        }
        Hook::Response | Hook::Complete => Call::Done(Ok(Verdict::Proceed)),
    }
}
