//! An API key and a signed token, made for one run.

use std::fs;
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::command::Run;
use crate::system::OPENSSL;

const HEADER: &str =
    r#"{"alg":"RS256","typ":"JWT","kid":"Zk3vY0mB7qJ1sW8dLr5cXn2HtA9eUo4GiP6yKfT0bQw"}"#;
/// The claims of a Keycloak access token, which come to about 1.1 KB when signed.
const CLAIMS: &str = include_str!("claims.json");
const LIFETIME_SECONDS: u64 = 7 * 24 * 60 * 60;

pub struct Credentials {
    pub api_key: String,
    pub token: String,
}

impl Credentials {
    /// Leaves the key that verifies the token in `folder/public.pem`.
    pub fn make(folder: &Path) -> Result<Self> {
        let openssl =
            |line: &str| OPENSSL.command().current_dir(folder).args(line.split(' ')).read();
        openssl("genrsa -out private.pem 2048")?;
        openssl("rsa -in private.pem -pubout -out public.pem")?;

        Ok(Self { api_key: openssl("rand -hex 20")?, token: signed(folder, &unsigned_token(0)?)? })
    }
}

/// A token with these claims, by the key that `Credentials::make` has left in `folder`.
pub fn sign(folder: &Path, claims: &str) -> Result<String> {
    signed(folder, &[HEADER, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join("."))
}

fn signed(folder: &Path, unsigned: &str) -> Result<String> {
    fs::write(folder.join("token"), unsigned)?;
    let line = "dgst -sha256 -sign private.pem -out signature token";
    OPENSSL.command().current_dir(folder).args(line.split(' ')).read()?;
    Ok(format!("{unsigned}.{}", URL_SAFE_NO_PAD.encode(fs::read(folder.join("signature"))?)))
}

/// A token's first two parts. Each `user` has a subject of their own.
pub fn unsigned_token(user: usize) -> Result<String> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let claims: String = CLAIMS.split_inclusive('\n').map(str::trim).collect();
    let claims = claims.replace("\": ", "\":").replace("7e9d0a5f3b28", &format!("{user:012}"));
    let times = format!(r#"{{"exp":{},"iat":{now},"#, now + LIFETIME_SECONDS);
    let claims = claims.replacen('{', &times, 1);
    Ok([HEADER, &claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join("."))
}
