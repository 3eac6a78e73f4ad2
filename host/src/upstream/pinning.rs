//! Upstream connections that serve one client connection only.
//!
//! NTLM and Negotiate log in the TCP connection, not the request (RFC 4559 §6). A backend serves
//! every later request on it as that user, so it must never go into the shared pool.

use std::net::IpAddr;
use std::sync::{Arc, Weak};

use http::header::{AUTHORIZATION, CACHE_CONTROL};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;

use super::endpoint::Endpoint;
use super::{Call, Upstream, http1, http2};
use crate::exchange::headers;

const CONNECTION_SCHEMES: [&str; 4] = ["ntlm", "negotiate", "nego2", "kerberos"];
/// The limit per client connection. Beyond it the oldest login is dropped, and its user has to log
/// in again.
const MAX_LOGINS: usize = 8;

/// Kept with the client's connection, so that the upstream connections close when it does.
type Logins = Mutex<Vec<Arc<Login>>>;

/// One client's login at one upstream.
pub(super) struct Login {
    upstream: Arc<str>,
    /// A trusted proxy may send several clients' requests on one connection.
    client_ip: IpAddr,
    pools: Mutex<Option<Arc<PinnedPools>>>,
}

/// A login's connections, all to one endpoint.
#[derive(Default)]
pub(super) struct PinnedPools {
    endpoint: Weak<Endpoint>,
    pub(super) http1: http1::PinnedPool,
    pub(super) http2: http2::Pool,
}

impl Upstream {
    /// Whether the call begins a connection's login or relies on one.
    pub(crate) fn uses_connection_login(&self, call: &Call<'_>) -> bool {
        self.is_logging_in(call) || self.earlier_login(call).is_some()
    }

    /// None if the call may use the shared connections.
    pub(super) fn login_for(&self, call: &Call<'_>) -> Option<Arc<Login>> {
        let earlier = self.earlier_login(call);
        if earlier.is_some() || !self.is_logging_in(call) {
            return earlier;
        }
        let (upstream, client_ip) = (self.name.clone(), call.client_ip);
        let login = Arc::new(Login { upstream, client_ip, pools: Mutex::default() });
        // Without a client connection to keep it, the login ends with this call.
        let slot = call.client.map(|client| &client.upstream_logins);
        let kept = slot.map(|slot| slot.get_or_init(|| Box::new(Logins::default())));
        if let Some(logins) = kept.and_then(|it| it.downcast_ref::<Logins>()) {
            let mut logins = logins.lock();
            logins.truncate(MAX_LOGINS - 1);
            logins.insert(0, login.clone());
        }
        Some(login)
    }

    fn earlier_login(&self, call: &Call<'_>) -> Option<Arc<Login>> {
        let client = call.client?;
        let logins = client.upstream_logins.get()?.downcast_ref::<Logins>()?;
        // Behind a proxy, even one address may be several users, so each request has to log in.
        if call.client_ip != client.peer && !self.is_logging_in(call) {
            return None;
        }
        let is_own = |it: &&Arc<Login>| it.upstream == self.name && it.client_ip == call.client_ip;
        logins.lock().iter().find(is_own).cloned()
    }

    fn is_logging_in(&self, call: &Call<'_>) -> bool {
        let logs_in = |value: &HeaderValue| {
            let value = value.as_bytes().trim_ascii_start();
            CONNECTION_SCHEMES.iter().any(|scheme| {
                value
                    .get(..scheme.len())
                    .is_some_and(|it| it.eq_ignore_ascii_case(scheme.as_bytes()))
            })
        };
        call.head.headers.get_all(AUTHORIZATION).iter().any(logs_in)
            && self.credential_header() != Some(&AUTHORIZATION)
    }
}

impl Login {
    /// Whether the login was made at this endpoint. No other endpoint would recognise it.
    pub(super) fn is_at(&self, endpoint: &Arc<Endpoint>) -> bool {
        self.pools.lock().as_ref().is_some_and(|pools| pools.leads_to(endpoint))
    }

    /// The login's pools for `endpoint`. Connections to any other endpoint are closed.
    pub(super) fn pools_at(&self, endpoint: &Arc<Endpoint>) -> Arc<PinnedPools> {
        let mut pools = self.pools.lock();
        pools.take_if(|pools| !pools.leads_to(endpoint));
        let new = || PinnedPools { endpoint: Arc::downgrade(endpoint), ..PinnedPools::default() };
        pools.get_or_insert_with(|| Arc::new(new())).clone()
    }
}

impl PinnedPools {
    fn leads_to(&self, endpoint: &Arc<Endpoint>) -> bool {
        self.endpoint.as_ptr() == Arc::as_ptr(endpoint)
    }
}

/// Adds `Cache-Control: private`. Requests on a logged-in connection carry no credentials, so a
/// shared cache would otherwise treat the response as public.
pub(super) fn mark_private(response: &mut HeaderMap) {
    let says = |directive| headers::has_token(response, &CACHE_CONTROL, directive);
    if ["public", "private", "no-store"].into_iter().any(says) {
        return;
    }
    let own = response.get_all(CACHE_CONTROL).into_iter().map(HeaderValue::as_bytes);
    let joined = Vec::from_iter([&b"private"[..]].into_iter().chain(own)).join(&b", "[..]);
    let value = HeaderValue::try_from(joined).unwrap_or(HeaderValue::from_static("private"));
    response.insert(CACHE_CONTROL, value);
}
