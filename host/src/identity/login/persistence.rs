//! Loads a session from the request's cookie, and saves it to the response's.

use std::sync::Arc;

use super::browser_request::BrowserRequest;
use super::session::Session;
use super::{Login, unavailable};
use crate::exchange::{Failure, HeaderEdit};
use crate::runtime::sized_cache::{self, SizedCache};
use crate::telemetry::log;

/// A larger session is kept in Redis, if there is one. By default nginx accepts 4 KiB of response
/// headers, and the upstream's own need room too.
const LARGE_COOKIE_BYTES: usize = 3000;

const CACHE_BYTES: u64 = 32 << 20;
const TYPICAL_ENTRY_BYTES: u64 = 6 << 10;
const ENTRY_OVERHEAD: usize = 1024;

/// Logins by their cookies, so that most requests need neither decompression nor Redis.
pub(super) type Opened = SizedCache<Vec<u8>, Arc<Session>>;

pub(super) fn new_cache() -> Opened {
    sized_cache::new(CACHE_BYTES / TYPICAL_ENTRY_BYTES, CACHE_BYTES, |cookie, session| {
        let refresh_token = session.refresh_token.as_ref().map_or(0, String::len);
        let tokens = session.id_token.len() + session.access_token.len() + refresh_token;
        cookie.len() + tokens + ENTRY_OVERHEAD
    })
}

impl Login {
    /// The request's login as the cookie has it, which may be without its tokens.
    pub(super) fn cookie_session(&self, request: &BrowserRequest<'_>) -> Option<Session> {
        request.jar.sessions().find_map(|cookie| self.seal.open(&cookie))
    }

    /// The request's login, with its tokens.
    pub(super) async fn load(
        self: &Arc<Self>,
        request: &BrowserRequest<'_>,
    ) -> Result<Option<Arc<Session>>, Failure> {
        for cookie in request.jar.sessions() {
            if let Some(session) = self.opened.get(&cookie) {
                return Ok(Some(session));
            }
            if let Some(session) = self.seal.open(&cookie) {
                return Box::pin(self.load_new(cookie, session)).await;
            }
        }
        Ok(None)
    }

    async fn load_new(
        self: &Arc<Self>,
        cookie: Vec<u8>,
        session: Session,
    ) -> Result<Option<Arc<Session>>, Failure> {
        let session = if session.has_tokens() {
            let (login, session) = (self.clone(), Arc::new(session));
            // The browser has these tokens, so the stored copy can expire. Not for a large session:
            // another response may have set a cookie that relies on the stored copy.
            if cookie.len() <= LARGE_COOKIE_BYTES {
                let session = session.clone();
                tokio::spawn(async move { login.release(&session).await });
            }
            session
        } else {
            let stored = self.stored(&session).await;
            let failed = |cause| unavailable(format!("cannot read a login from Redis: {cause}"));
            let Some(stored) = stored.map_err(failed)? else { return Ok(None) };
            Arc::new(stored)
        };
        self.opened.insert(cookie, session.clone());
        Ok(Some(session))
    }

    /// Gives the cookies that carry this login.
    pub(super) async fn save(
        &self,
        session: &Session,
        request: &BrowserRequest<'_>,
    ) -> Result<Vec<HeaderEdit>, Failure> {
        let sealed = self.seal.close(session)?;
        let is_large = sealed.len() > LARGE_COOKIE_BYTES;
        if is_large && !self.state.has_redis() {
            self.size_warning.call_once(|| {
                let fix = "if a proxy in front refuses it, add [redis], which keeps large logins";
                log!(Warn, "a login's cookie is large", fix = fix; bytes = sealed.len());
            });
        }
        if !is_large || !self.state.has_redis() {
            return request.jar.set_session(&sealed);
        }
        match self.store(&self.state, session).await {
            Ok(()) => request.jar.set_session(&self.seal.close(&session.without_tokens())?),
            Err(cause) => {
                log!(Warn, "cannot keep a large login in Redis", cause = cause);
                request.jar.set_session(&sealed).map_err(|_| unavailable(cause.to_string()))
            }
        }
    }
}
