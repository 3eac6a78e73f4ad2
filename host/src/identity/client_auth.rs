//! Calls to an issuer in which the gateway proves that it is a client (RFC 6749 §2.3.1).

use http::header::{ACCEPT, CONTENT_TYPE};
use http::{Method, StatusCode};
use serde_json::Value;

use super::provider::{LIMITS, Provider};
use crate::client::{self, BufferedResponse, Url};
use crate::config::issuer::OAuthClient;

/// An endpoint that authenticates its clients.
#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) url: Url,
    /// None if the issuer allows both, or does not say.
    method: Option<AuthMethod>,
}

#[derive(Clone, Copy)]
pub(super) enum AuthMethod {
    /// `client_secret_basic`: the secret goes in `Authorization`.
    Basic,
    /// `client_secret_post`: the secret goes in the form.
    Post,
}

impl Endpoint {
    /// `methods` is the discovery document's list for this endpoint.
    pub(super) fn new(url: Url, methods: Option<&[String]>) -> Self {
        let lists = |name: &str| methods.unwrap_or_default().iter().any(|method| method == name);
        let method = match (lists("client_secret_basic"), lists("client_secret_post")) {
            (true, false) => Some(AuthMethod::Basic),
            (false, true) => Some(AuthMethod::Post),
            _ => None,
        };
        Self { url, method }
    }
}

impl Provider {
    /// Posts to one of the issuer's endpoints as `client`. The answer may have any status.
    ///
    /// An issuer that allows both methods often ties each client to one of them. So where the
    /// discovery document leaves the choice open, the other one is tried after a refusal.
    pub(super) async fn post_form(
        &self,
        endpoint: &Endpoint,
        client: &OAuthClient,
        form: &[(&str, &str)],
    ) -> Result<BufferedResponse, String> {
        let send = |method| self.send(&endpoint.url, client, method, form);
        let without_secret = client.secret.is_none().then_some(AuthMethod::Post);
        if let Some(method) = endpoint.method.or(without_secret) {
            return send(method).await;
        }
        let key = (endpoint.url.clone(), client.id.clone());
        let [usual, other] = match self.auth_methods.lock().get(&key) {
            Some(AuthMethod::Post) => [AuthMethod::Post, AuthMethod::Basic],
            Some(AuthMethod::Basic) | None => [AuthMethod::Basic, AuthMethod::Post],
        };
        let first = send(usual).await?;
        if !refuses_the_client(&first) {
            return Ok(first);
        }
        let second = send(other).await?;
        if refuses_the_client(&second) {
            return Ok(first);
        }
        self.auth_methods.lock().insert(key, other);
        Ok(second)
    }

    async fn send(
        &self,
        url: &Url,
        client: &OAuthClient,
        method: AuthMethod,
        form: &[(&str, &str)],
    ) -> Result<BufferedResponse, String> {
        let mut request = self.client.request(Method::POST, url.clone())?;
        let mut form = form.to_vec();
        match (client.secret.as_ref().map(|secret| secret.expose()), method) {
            (Some(secret), AuthMethod::Basic) => {
                // RFC 6749 requires the id and the secret to be form-encoded first.
                let [id, secret] = [&client.id, secret]
                    .map(|it| form_urlencoded::byte_serialize(it.as_bytes()).collect::<String>());
                request = request.basic_auth(id, Some(secret));
            }
            (secret, _) => {
                form.push(("client_id", &client.id));
                form.extend(secret.map(|secret| ("client_secret", secret)));
            }
        }
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded");
        client::send(request.header(ACCEPT, "application/json").body(body), LIMITS).await
    }
}

/// Whether the issuer rejected the client's authentication. `invalid_request` counts, since an
/// issuer that ignores `Authorization` reports the missing `client_id` that way.
fn refuses_the_client(answer: &BufferedResponse) -> bool {
    if !answer.status.is_client_error() {
        return false;
    }
    let body: Value = serde_json::from_slice(&answer.body).unwrap_or_default();
    match body["error"].as_str() {
        Some("invalid_client" | "unauthorized_client" | "invalid_request") => true,
        Some("invalid_grant") => false,
        _ => answer.status == StatusCode::UNAUTHORIZED,
    }
}
