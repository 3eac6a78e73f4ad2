//! Admits a webhook only if a header holds the HMAC-SHA256 of its body, as `sha256=HEX`.

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Secret;
use hmac::{Hmac, KeyInit, Mac};
use serde::Deserialize;
use sha2::Sha256;

#[derive(Deserialize)]
struct Settings {
    header: HeaderName,
    secret: Secret,
}

struct VerifyWebhook {
    header: HeaderName,
    keyed: Hmac<Sha256>,
}

#[filter]
impl Filter for VerifyWebhook {
    fn configure(settings: Settings) -> Result<Self> {
        let keyed = Hmac::new_from_slice(settings.secret.expose().as_bytes())?;
        Ok(Self { header: settings.header, keyed })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let header = exchange.request().header(&self.header).unwrap_or_default();
        // The body is not even waited for unless there is a signature.
        if let Some(Ok(signature)) = header.strip_prefix("sha256=").map(hex::decode) {
            let mac = self.keyed.clone().chain_update(exchange.request().body()?);
            // This compares in constant time, which `==` would not.
            if mac.verify_slice(&signature).is_ok() {
                return Ok(Verdict::Proceed);
            }
        }
        let detail = Some("the signature is missing or wrong");
        Ok(Reply::problem(exchange, StatusCode::FORBIDDEN, detail).into())
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Outcome, Request, json};

    use super::*;

    const SECRET: &str = "0123456789abcdef";
    /// `printf %s '{"event":"push"}' | openssl dgst -sha256 -hmac 0123456789abcdef`
    const SIGNATURE: &str =
        "sha256=bccdaef4011889e3b8727405134a2e20fdcb664fae9cc93c6856baf7d99dcf03";
    const BODY: &str = r#"{"event":"push"}"#;

    fn deliver(signature: &str, body: &str) -> Outcome {
        let settings = json!({ "header": "X-Signature", "secret": SECRET });
        let request = Request::post("/").with_header("x-signature", signature).with_body(body);
        Host::new().configure::<VerifyWebhook>(settings).unwrap().run(request)
    }

    #[test]
    fn a_signed_body_arrives_unchanged() {
        assert_eq!(deliver(SIGNATURE, BODY).forwarded().text(), BODY);
    }

    #[test]
    fn a_changed_body_or_a_bad_signature_is_refused() {
        assert_eq!(deliver(SIGNATURE, r#"{"event":"pull"}"#).status(), 403);
        for signature in ["", "sha256=", "sha256=zz", &SIGNATURE[..15], &SIGNATURE[7..]] {
            assert_eq!(deliver(signature, BODY).status(), 403, "{signature}");
        }
    }

    #[test]
    fn a_short_secret_is_refused() {
        let settings = json!({ "header": "X-Signature", "secret": "short" });
        let error = Host::new().configure::<VerifyWebhook>(settings).unwrap_err();
        assert!(error.to_string().starts_with("secret: expected at least 16 bytes"));
    }
}
