//! Logging browsers in at an issuer. The login is kept in the browser, in a sealed cookie.

mod browser_request;
mod code_flow;
mod compression;
mod cookies;
pub(super) mod grant;
mod logout;
mod persistence;
mod renewal;
mod seal;
mod session;
mod settings;
mod store;

use std::sync::{Arc, Once};

use http::Method;
use http::header::{AUTHORIZATION, CACHE_CONTROL};

use self::browser_request::{BrowserRequest, NO_STORE};
pub(crate) use self::cookies::remove_cookies;
use self::grant::Registration;
use self::persistence::Opened;
use self::renewal::Outcome;
use self::seal::Seal;
use self::session::Session;
pub(crate) use self::settings::LoginTable;
use self::settings::Settings;
use super::issuers::Issuers;
use super::{Check, Claims, Rejection, TokenCredential};
use crate::config::{self, ConfigError, Located, Secret};
use crate::exchange::{Caller, Exchange, Failure, HeaderEdit, Kind, Part, Side, Verdict};
use crate::matching::path;
use crate::state::State;

const INVALID_TOKEN: &str = "Bearer error=\"invalid_token\"";

/// One `oidc-login` entry.
pub(crate) struct Login {
    settings: Settings,
    registration: Registration,
    seal: Seal,
    state: State,
    opened: Opened,
    size_warning: Once,
}

/// What is to become of a request.
enum Decision {
    Answer(Verdict),
    Anonymous,
    /// With the access token to relay, and the cookies of a login that has just been renewed.
    Admit(Arc<TokenCredential>, String, Vec<HeaderEdit>),
}

impl Login {
    /// Contacts nothing.
    pub(crate) fn new(
        entry: &config::Settings,
        issuers: &Issuers,
        state: &State,
    ) -> Result<Self, ConfigError> {
        let settings = Settings::read(entry)?;
        let registration = Registration::find(&settings.issuer, None, issuers)?;
        let mut context = format!("{}\n{}", registration.url(), registration.client.id);
        if let Some(domain) = &settings.cookie_domain {
            // Bind the key to the domain. A cookie from an earlier `cookie-domain` cannot be
            // removed at logout, so it must not be accepted.
            context = format!("{context}\n{}", domain.0);
        }
        let seal = Seal::new(settings.secrets.iter().map(Secret::expose), &context)
            .map_err(|_| entry.location().error("no key can be made of cookie-secret"))?;
        let (opened, size_warning) = (persistence::new_cache(), Once::new());
        Ok(Self { settings, registration, seal, state: state.clone(), opened, size_warning })
    }

    pub(crate) fn cookie(&self) -> &str {
        &self.settings.cookie
    }

    /// Whether it can read the cookies and the `state` that `other` makes.
    pub(crate) fn shares_logins_with(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.settings, &other.settings);
        ours.cookie == theirs.cookie
            && ours.cookie_domain == theirs.cookie_domain
            && self.registration.url() == other.registration.url()
            && self.registration.client.id == other.registration.client.id
            && theirs.secrets.first().is_some_and(|secret| ours.secrets.contains(secret))
    }

    /// The login's own paths that must be routed to this filter for it to work.
    pub(crate) fn needed_paths(&self) -> &[Located<String>] {
        &self.settings.needed_paths
    }

    pub(crate) fn answers(&self, path: &str) -> bool {
        let Settings { callback_path, login_path, logout_path, .. } = &self.settings;
        [callback_path, login_path, logout_path].iter().any(|own| *own == path)
    }

    pub(crate) async fn on_request(
        self: &Arc<Self>,
        exchange: &mut Exchange,
    ) -> Result<Verdict, Failure> {
        let failed = |cause: &'static str| Failure::new(Kind::FilterFailed, cause);
        let (decision, reason) = {
            let request = BrowserRequest::new(exchange, &self.settings);
            (self.decide(&request, exchange).await?, request.reason.into_inner())
        };
        let headers = &mut exchange.request.head.headers;
        match decision {
            Decision::Answer(verdict) => {
                exchange.facts.reason = reason.map(Into::into);
                return Ok(verdict);
            }
            Decision::Anonymous => {
                if headers.remove(AUTHORIZATION).is_some() {
                    exchange.trail.note_header(Side::Request, &AUTHORIZATION);
                }
            }
            Decision::Admit(credential, access_token, cookies) => {
                headers.insert(AUTHORIZATION, grant::bearer(&access_token).map_err(failed)?);
                credential.name_caller(exchange).map_err(failed)?;
                exchange.credentials.add(credential);
                exchange.trail.note_header(Side::Request, &AUTHORIZATION);
                exchange.trail.note(Part::Attribute, Caller::SUBJECT);
                cookies.iter().for_each(|it| exchange.trail.note_header(Side::Response, it.name()));
                if !cookies.is_empty() {
                    // A shared cache would hand the login to others.
                    exchange.early_edits.push(HeaderEdit::Set(CACHE_CONTROL, NO_STORE));
                    exchange.early_edits.extend(cookies);
                }
            }
        }
        Ok(Verdict::Proceed)
    }

    async fn decide(
        self: &Arc<Self>,
        request: &BrowserRequest<'_>,
        exchange: &Exchange,
    ) -> Result<Decision, Failure> {
        let (settings, facts) = (&self.settings, request.facts);
        let path = path::normalize(facts.target.path());
        if self.answers(&path) {
            return Box::pin(self.answer(&path, request)).await.map(Decision::Answer);
        }
        if let Some(token) = request.bearer().filter(|_| settings.accept_bearer) {
            let issuer = &self.registration.issuer;
            let certificate = facts.client.certificate.as_ref();
            return match issuer.check(token, Check::Verify, certificate, || request.owner()).await {
                Ok(claims) => {
                    let bearer =
                        TokenCredential::new(issuer, claims, (token, Check::Verify), exchange);
                    Ok(Decision::Admit(bearer, token.into(), Vec::new()))
                }
                Err(Rejection::Token(why)) => {
                    Ok(Decision::Answer(request.unauthorized(INVALID_TOKEN, why)))
                }
                Err(Rejection::Unavailable(cause)) => Err(unavailable(cause)),
            };
        }
        let cause = match self.load(request).await? {
            Some(session) => match self.resume(session, request).await? {
                Ok(admitted) => return Ok(admitted),
                Err(cause) => cause,
            },
            None => "the request has no cookie that the gateway can read".into(),
        };
        if settings.optional {
            Ok(Decision::Anonymous)
        } else if request.is_navigation() {
            request.reason.get_or_init(|| cause.to_string());
            Box::pin(self.begin(request, facts.target.as_str())).await.map(Decision::Answer)
        } else {
            Ok(Decision::Answer(request.unauthorized("Bearer", &cause)))
        }
    }

    async fn answer(
        self: &Arc<Self>,
        path: &str,
        request: &BrowserRequest<'_>,
    ) -> Result<Verdict, Failure> {
        match request.facts.method {
            Method::GET if path == self.settings.callback_path => self.finish(request).await,
            Method::GET if path == self.settings.login_path => {
                self.begin(request, &request.parameter("return-to").unwrap_or_default()).await
            }
            Method::GET | Method::POST if path == self.settings.logout_path => {
                self.log_out(request).await
            }
            _ if path == self.settings.logout_path => Ok(request.wrong_method("GET, POST")),
            _ => Ok(request.wrong_method("GET")),
        }
    }

    /// The inner error says why the login is over. Its cookie is left alone, since removing it
    /// could undo a login or a renewal that another tab has just made.
    async fn resume(
        self: &Arc<Self>,
        mut session: Arc<Session>,
        request: &BrowserRequest<'_>,
    ) -> Result<Result<Decision, String>, Failure> {
        if request.may_change_things() {
            request.check_origin()?;
        }
        if session.has_ended(&self.registration.issuer).await.map_err(unavailable)? {
            return Ok(Err("the user has logged out".into()));
        }
        if session.is_older_than(self.settings.max_lifetime) {
            return Ok(Err("the login is older than max-lifetime".into()));
        }
        let mut cookies = Vec::new();
        if session.wants_renewal() {
            match Box::pin(self.renew(&session)).await {
                Outcome::Renewed(renewed) => {
                    session = renewed.into();
                    cookies = Box::pin(self.save(&session, request)).await?;
                }
                Outcome::Ended(cause) => return Ok(Err(cause)),
                Outcome::Unavailable(cause) if session.has_expired() => {
                    return Err(unavailable(cause));
                }
                Outcome::Unavailable(_) => {}
            }
        }
        if session.has_expired() {
            return Ok(Err("the access token has expired, and cannot be renewed".into()));
        }
        let login = TokenCredential::of_login(&self.registration.issuer, session.claims().clone());
        Ok(Ok(Decision::Admit(login, session.access_token.clone(), cookies)))
    }

    async fn verify_id_token(&self, token: &str) -> Result<Arc<Claims>, Rejection> {
        self.registration.issuer.verify_id_token(token, &self.registration.client.id).await
    }
}

fn unavailable(cause: String) -> Failure {
    Failure::new(Kind::Unavailable, cause)
}
