//! The authorization code flow, with PKCE, state and nonce.
//!
//! `begin` redirects the browser to the issuer, and `finish` handles the callback. Everything that
//! the callback needs is encrypted into `state`. So the gateway stores nothing for a visitor who
//! has not logged in, and any number of tabs share one small cookie.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::browser_request::{BrowserRequest, on_this_site, redirect, shortened};
use super::grant::{GrantError, quoted};
use super::seal::{Sealed, hash, random_text};
use super::session::{Session, now};
use super::{Login, unavailable};
use crate::exchange::{Failure, HeaderEdit, Kind, Verdict};
use crate::identity::Rejection;

/// Matches the time that Keycloak allows on its login form.
const TIME_TO_LOG_IN: Duration = Duration::from_secs(30 * 60);

/// By default nginx accepts 4 KiB of response headers. The callback's cookies and `Location` share
/// this much of it.
const CALLBACK_BYTES: usize = 3700;
const MIN_RETURN_BYTES: usize = 300;

/// A stored format.
#[derive(Serialize, Deserialize)]
struct Attempt {
    /// The hash of the cookie of the browser that may finish it.
    browser: String,
    verifier: String,
    nonce: String,
    return_to: String,
    /// In milliseconds since 1970.
    began: u64,
}

impl Sealed for Attempt {
    const PURPOSE: &str = "attempt";
}

impl Login {
    pub(super) async fn begin(
        &self,
        request: &BrowserRequest<'_>,
        target: &str,
    ) -> Result<Verdict, Failure> {
        let endpoints = self.registration.issuer.provider.endpoints().await.map_err(unavailable)?;
        let url = endpoints.authorization.clone();
        let mut url = url.ok_or_else(|| unavailable("the issuer has no login page".into()))?;
        let known = request.jar.browsers().find_map(|value| str::from_utf8(value).ok());
        let browser = known.map_or_else(random_text, |known| Ok(known.into()))?;
        // With `cookie-domain`, always set the cookie. The existing one may be host-only, and the
        // callback may be on another host.
        let is_set = known.is_some() && request.jar.domain.is_none();
        let cookies = if is_set { Vec::new() } else { vec![request.jar.set_browser(&browser)?] };
        let attempt = Attempt {
            browser: hash(browser),
            verifier: random_text()?,
            nonce: random_text()?,
            return_to: request.other_host().unwrap_or_default() + &on_this_site(target),
            began: now(),
        };
        url.query_pairs_mut()
            .append_pair("response_type", "code")
            .append_pair("client_id", &self.registration.client.id)
            .append_pair("redirect_uri", &self.redirect_uri(request)?)
            .append_pair("scope", &self.settings.scopes)
            .append_pair("state", &self.seal.close(&attempt)?)
            .append_pair("nonce", &attempt.nonce)
            .append_pair("code_challenge", &hash(&attempt.verifier))
            .append_pair("code_challenge_method", "S256")
            .extend_pairs(&self.settings.parameters);
        redirect(url.as_str(), cookies)
    }

    /// Handles the issuer's callback. If the attempt is stale, the browser is sent back to its
    /// page, which starts a new login if one is needed.
    pub(super) async fn finish(&self, request: &BrowserRequest<'_>) -> Result<Verdict, Failure> {
        let attempt =
            request.parameter("state").and_then(|it| self.seal.open::<Attempt>(it.as_bytes()));
        let attempt = attempt.ok_or_else(|| bad_callback("its `state` is not this gateway's"))?;
        if request.jar.browsers().next().is_none() {
            let why = "it has no cookie; the browser refuses them, or began at another host";
            return Err(bad_callback(why));
        }
        let earlier = self.cookie_session(request);
        // Another tab has logged in meanwhile, or this is the back button. Keycloak ends a login
        // whose code is sent twice.
        let is_done = earlier.as_ref().is_some_and(|session| session.began >= attempt.began);
        let error = request.parameter("error_description");
        let is_late = now().saturating_sub(attempt.began) > TIME_TO_LOG_IN.as_millis() as u64
            || error.is_some_and(|it| it == "authentication_expired");
        // Tabs that start a login together overwrite each other's cookie, so a mismatch is no
        // error.
        if is_done || is_late || !request.jar.browsers().any(|it| hash(it) == attempt.browser) {
            return redirect(&attempt.return_to, Vec::new());
        }
        let mut session = self.redeem(request, &attempt).await?;
        // Link the earlier session to the new one, or else revoke it. Its cookie is about to be
        // overwritten, and a later logout could otherwise not end its copies and open streams.
        if let Some(earlier) = earlier
            && !earlier.has_ended(&self.registration.issuer).await.map_err(unavailable)?
            && !session.continue_from(&earlier)
        {
            self.record_logout(&earlier).await;
        }
        // Fail here, since redirecting to the page would cause a login loop.
        if session.has_ended(&self.registration.issuer).await.map_err(unavailable)? {
            return Err(Failure::new(Kind::Forbidden, "the issuer gave a login that it has ended"));
        }
        let cookies = self.save(&session, request).await?;
        let room = CALLBACK_BYTES.checked_sub(cookies.iter().map(HeaderEdit::size).sum());
        let room = room.map_or(usize::MAX, |room| room.max(MIN_RETURN_BYTES));
        redirect(shortened(&attempt.return_to, room), cookies)
    }

    async fn redeem(
        &self,
        request: &BrowserRequest<'_>,
        attempt: &Attempt,
    ) -> Result<Session, Failure> {
        let (code, redirect_uri) = (self.code(request).await?, self.redirect_uri(request)?);
        let form = [
            ("grant_type", "authorization_code"),
            ("code", &code),
            ("redirect_uri", &redirect_uri),
            ("code_verifier", &attempt.verifier),
        ];
        let provider = &self.registration.issuer.provider;
        let _turn = provider.wait_to_redeem(request.owner()).await.map_err(unavailable)?;
        let tokens = self.registration.request_tokens(&form).await.map_err(|it| match it {
            GrantError::InvalidGrant(cause) => Failure::new(Kind::BadRequest, cause),
            GrantError::Refused(cause) => Failure::new(Kind::BadResponse, cause),
            GrantError::Unavailable(cause) => unavailable(cause),
        })?;
        let refused = |why: &str| {
            Failure::new(Kind::BadResponse, format!("the issuer's ID token is refused: {why}"))
        };
        let id_token = tokens.id_token.as_deref().ok_or_else(|| refused("there is none"))?;
        let claims = self.verify_id_token(id_token).await.map_err(|it| match it {
            Rejection::Token(why) => refused(why),
            Rejection::Unavailable(cause) => unavailable(cause),
        })?;
        if claims.text("/nonce") != Some(&attempt.nonce) {
            return Err(refused("its nonce is not this login's"));
        }
        Ok(Session::new(random_text()?, tokens, &claims, self.settings.max_lifetime))
    }

    async fn code(&self, request: &BrowserRequest<'_>) -> Result<String, Failure> {
        // RFC 9207: a code from one issuer must not be shown to another.
        let endpoints = self.registration.issuer.provider.endpoints().await.map_err(unavailable)?;
        match request.parameter("iss") {
            Some(named) if !self.registration.is_named(&named) => {
                return Err(bad_callback("it is from another issuer"));
            }
            None if endpoints.callbacks_have_iss => {
                return Err(bad_callback(
                    "it has no `iss`, which the issuer promises to send; in Keycloak, turn off the \
                     client's \"Exclude Issuer From Authentication Response\"",
                ));
            }
            _ => {}
        }
        if let Some(error) = request.parameter("error") {
            let description = request.parameter("error_description").unwrap_or_default();
            let said = quoted(&format!("{error} {description}"));
            let kind = if error == "access_denied" { Kind::Forbidden } else { Kind::BadResponse };
            return Err(Failure::new(kind, format!("the issuer refused a login: {said}")));
        }
        let code = request.parameter("code").filter(|code| !code.is_empty());
        code.map(String::from).ok_or_else(|| bad_callback("it has no `code`"))
    }

    fn redirect_uri(&self, request: &BrowserRequest<'_>) -> Result<String, Failure> {
        Ok(format!("{}{}", request.site()?, self.settings.callback_path))
    }
}

fn bad_callback(why: &str) -> Failure {
    Failure::new(Kind::BadRequest, format!("the login's callback is refused: {why}"))
}
