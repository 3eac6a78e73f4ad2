//! Checks an RS256 token and its role. Like the gateway, it verifies a token once and remembers it.

use std::cell::RefCell;
use std::rc::Rc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use foldhash::HashMap;
use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::Action;
use rsa::pkcs8::DecodePublicKey;
use rsa::sha2::{Digest, Sha256};
use rsa::{Pkcs1v15Sign, RsaPublicKey};
use serde::Deserialize;

const ISSUER: &str = "https://id.example.com/realms/shop";
const MOST_REMEMBERED: usize = 10_000;

#[derive(Deserialize)]
struct Claims {
    iss: String,
    aud: String,
    exp: u64,
    sub: String,
    email: String,
    realm_access: Access,
}

#[derive(Deserialize)]
struct Access {
    roles: Vec<String>,
}

pub(crate) struct Issuer {
    key: RsaPublicKey,
    verified: RefCell<HashMap<Vec<u8>, Rc<Claims>>>,
}

impl Issuer {
    pub(crate) fn new(public_key: &str) -> Option<Self> {
        let key = RsaPublicKey::from_public_key_pem(public_key).ok()?;
        Some(Self { key, verified: RefCell::default() })
    }

    fn claims(&self, token: &[u8]) -> Option<Rc<Claims>> {
        let mut verified = self.verified.borrow_mut();
        if let Some(claims) = verified.get(token) {
            return Some(claims.clone());
        }
        let claims = Rc::new(self.verify(str::from_utf8(token).ok()?)?);
        if verified.len() >= MOST_REMEMBERED {
            verified.clear();
        }
        verified.insert(token.into(), claims.clone());
        Some(claims)
    }

    fn verify(&self, token: &str) -> Option<Claims> {
        let (signed, signature) = token.rsplit_once('.')?;
        let signature = URL_SAFE_NO_PAD.decode(signature).ok()?;
        self.key.verify(Pkcs1v15Sign::new::<Sha256>(), &Sha256::digest(signed), &signature).ok()?;
        let payload = URL_SAFE_NO_PAD.decode(signed.split_once('.')?.1).ok()?;
        let claims: Claims = serde_json::from_slice(&payload).ok()?;
        (claims.iss == ISSUER && claims.aud == "gateway").then_some(claims)
    }
}

pub(crate) struct Jwt(pub(crate) Rc<Issuer>);

impl Context for Jwt {}

impl HttpContext for Jwt {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        let line = self.get_http_request_header_bytes("authorization").unwrap_or_default();
        let claims = line.strip_prefix(b"Bearer ").and_then(|token| self.0.claims(token));
        let Some(claims) = claims.filter(|it| it.exp > crate::now(self).as_secs()) else {
            return crate::refuse(self, 401);
        };
        let roles = &claims.realm_access.roles;
        if !roles.iter().any(|role| role == "USER") {
            return crate::refuse(self, 403);
        }
        self.set_http_request_header("x-user-id", Some(&claims.sub));
        self.set_http_request_header("x-user-email", Some(&claims.email));
        self.set_http_request_header("x-user-roles", Some(&roles.join(",")));
        Action::Continue
    }
}
