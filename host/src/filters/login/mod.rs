//! Native filters that talk to an issuer. They hold its secrets, which no plugin is given.

mod backchannel_logout;

use std::sync::Arc;

use schemars::JsonSchema;

use self::backchannel_logout::BackchannelLogout;
use super::BuildWithServices;
use crate::chain::{Call, Context, Filter, Hook, Interests};
use crate::config::schema::Describe;
use crate::config::{ConfigError, Settings};
use crate::exchange::{ExchangeCell, Verdict};
use crate::identity::login::{Login, LoginTable};
use crate::sandbox::Services;

pub(super) const ALL: &[(&str, BuildWithServices, Describe)] = &[
    ("backchannel-logout", backchannel_logout::build, backchannel_logout::Table::json_schema),
    ("oidc-login", build_oidc_login, LoginTable::json_schema),
];

/// Each has only a request hook, which may wait for the issuer.
enum LoginFilter {
    /// Logs browsers in at an issuer, and relays their access tokens.
    OidcLogin(Arc<Login>),
    BackchannelLogout(BackchannelLogout),
}

fn build_oidc_login(
    settings: &Settings,
    services: &Services,
) -> Result<Arc<dyn Filter>, ConfigError> {
    let login = Login::new(settings, &services.issuers, &services.state)?;
    Ok(Arc::new(LoginFilter::OidcLogin(Arc::new(login))))
}

/// None unless the filter is an `oidc-login`.
pub(super) fn login_of(filter: &Arc<dyn Filter>) -> Option<&Login> {
    match filter.downcast_ref()? {
        LoginFilter::OidcLogin(login) => Some(login),
        LoginFilter::BackchannelLogout(_) => None,
    }
}

impl Filter for LoginFilter {
    fn call<'a>(
        &'a self,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        Context { placement, .. }: Context<'a>,
    ) -> Call<'a> {
        match hook {
            Hook::Request => Call::Waiting(Box::pin(async move {
                let span = placement.span("on-request", &mut exchange.facts);
                let result = match self {
                    Self::OidcLogin(login) => login.on_request(exchange).await,
                    Self::BackchannelLogout(logout) => logout.on_request(exchange).await,
                };
                placement.count(result, span)
            })),
            Hook::Attempt | Hook::Response | Hook::Message | Hook::Complete => {
                Call::Done(Ok(Verdict::Proceed))
            }
        }
    }

    fn may_wait(&self) -> bool {
        true
    }

    fn interests(&self) -> Interests {
        Interests::default()
    }
}
