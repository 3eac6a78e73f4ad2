//! Ends a login here, has its refresh token revoked, and sends the browser to end it at the
//! issuer (RP-Initiated Logout).

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use super::Login;
use super::browser_request::{BrowserRequest, redirect};
use super::session::{Session, now};
use crate::exchange::{Failure, Verdict};
use crate::telemetry::log;

/// A logout revokes its `sid`'s tokens up to one second after the last was issued. The issuer may
/// reuse the `sid`, so the logout is delayed until that token is this old. Otherwise an immediate
/// new login would be revoked too.
const BETWEEN_LOGINS: Duration = Duration::from_secs(2);

impl Login {
    /// Logs the browser out. The cookie is removed even if storage or the issuer fails.
    pub(super) async fn log_out(
        self: &Arc<Self>,
        request: &BrowserRequest<'_>,
    ) -> Result<Verdict, Failure> {
        request.check_origin()?;
        let afterwards = &self.settings.after_logout;
        let cookies = request.jar.end_session()?;
        let Some(session) = self.cookie_session(request) else {
            return redirect(afterwards, cookies);
        };
        // A task of its own, so that the login ends even if the browser does not wait.
        let login = self.clone();
        let ended = tokio::spawn(async move { login.end(session).await }).await;
        let id_token = ended.map(|session| session.id_token).unwrap_or_default();
        let endpoints = self.registration.issuer.provider.endpoints().await;
        let endpoints = endpoints.inspect_err(|cause| {
            log!(Warn, "a login goes on at the issuer after a logout", cause = cause);
        });
        let Some(mut url) = endpoints.ok().and_then(|it| it.end_session.clone()) else {
            return redirect(afterwards, cookies);
        };
        let site = if afterwards.starts_with('/') { request.site()? } else { "".into() };
        let afterwards = format!("{site}{afterwards}");
        url.query_pairs_mut()
            .extend_pairs((!id_token.is_empty()).then_some(("id_token_hint", &id_token)))
            .append_pair("client_id", &self.registration.client.id)
            .append_pair("post_logout_redirect_uri", &afterwards)
            // Amazon Cognito's name for the same. Other issuers ignore it.
            .append_pair("logout_uri", &afterwards);
        redirect(url.as_str(), cookies)
    }

    /// Records the logout and revokes the token. Returns the session with its newest tokens.
    async fn end(&self, in_cookie: Session) -> Session {
        // Otherwise a client could fill the list of logouts by sending one old cookie again and again.
        if in_cookie.has_ended_here(&self.registration.issuer).await == Ok(true) {
            return in_cookie;
        }
        let stored = self.stored(&in_cookie).await.ok().flatten();
        let session = stored.filter(|it| it.stale_at >= in_cookie.stale_at).unwrap_or(in_cookie);
        self.record_logout(&session).await;
        self.release(&session).await;
        let revoked = match &session.refresh_token {
            Some(token) => self.registration.revoke(token, "refresh_token").await,
            None if session.has_tokens() => {
                self.registration.revoke(&session.access_token, "access_token").await
            }
            None => Err("the login's tokens cannot be read from Redis".into()),
        };
        if let Err(cause) = revoked {
            log!(Warn, "cannot have a login's token revoked", cause = cause);
        }
        let age = Duration::from_millis(now().saturating_sub(session.received_at));
        tokio::time::sleep(BETWEEN_LOGINS.saturating_sub(age)).await;
        session
    }

    /// If saving fails, the logout still applies on this gateway, which retries in the background.
    pub(super) async fn record_logout(&self, session: &Session) {
        let list = &self.registration.issuer.revocations;
        let revocations = session.revocations(&self.registration, self.settings.max_lifetime);
        let saved = join_all(revocations.into_iter().map(|it| list.record(it))).await;
        if let Some(cause) = saved.into_iter().find_map(Result::err) {
            log!(Warn, "cannot save a logout", cause = cause);
        }
    }
}
