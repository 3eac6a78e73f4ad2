//! Ends a login here, and sends the browser to end it at the issuer (RP-Initiated Logout).

use super::Login;
use super::visit::{Visit, redirect};
use crate::exchange::{Failure, Verdict};
use crate::telemetry::log;

impl Login {
    /// The cookie goes whatever else fails.
    pub(super) async fn log_out(&self, visit: &Visit<'_>) -> Result<Verdict, Failure> {
        visit.check_origin()?;
        let (issuer, afterwards) = (&self.registration.issuer, &self.settings.after_logout);
        let cookies = visit.jar.end_session()?;
        let Some(session) = self.session(visit) else { return redirect(afterwards, cookies) };
        if let Err(cause) =
            issuer.revocations.record(session.revocation(self.registration.url())).await
        {
            log!(Warn, "cannot save a logout", cause = cause);
        }
        let endpoints = issuer.endpoints().await;
        let endpoints = endpoints.inspect_err(|cause| {
            log!(Warn, "a login goes on at the issuer after a logout", cause = cause);
        });
        let Some(mut url) = endpoints.ok().and_then(|it| it.end_session.clone()) else {
            return redirect(afterwards, cookies);
        };
        let site = if afterwards.starts_with('/') { visit.site()? } else { "".into() };
        url.query_pairs_mut()
            .append_pair("id_token_hint", &session.id_token)
            .append_pair("client_id", &self.registration.client.id)
            .append_pair("post_logout_redirect_uri", &format!("{site}{afterwards}"));
        redirect(url.as_str(), cookies)
    }
}
