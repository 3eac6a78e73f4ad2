//! Signs requests for an AWS service. A signature covers `Host` and the time, so it is made for each
//! attempt, once the endpoint is known.

use aws_credential_types::Credentials;
use aws_sigv4::http_request::{
    PayloadChecksumKind, PercentEncodingMode, SignableBody, SignableRequest, SigningSettings,
    UriPathNormalizationMode, sign,
};
use aws_sigv4::sign::v4::SigningParams;
use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Secret;

#[derive(serde::Deserialize)]
struct SigV4 {
    region: String,
    service: String,
    access_key_id: String,
    secret_access_key: Secret,
    session_token: Option<Secret>,
}

#[filter]
impl Filter for SigV4 {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let request = exchange.request();
        // These tell the service what to do, and would be signed with the gateway's key.
        for name in request.headers().keys().filter(|name| name.as_str().starts_with("x-amz-")) {
            request.remove_header(name)?;
        }
        // `body` gives it decoded, so that is what must be sent. It is also kept for each attempt.
        let body = request.body()?;
        if !body.is_empty() {
            request.set_body(body)?;
        }
        Ok(Verdict::Proceed)
    }

    fn on_attempt(&self, exchange: &Exchange) -> Result<()> {
        let (request, host) = (exchange.request(), exchange.authority());
        let query = exchange.query().map(|query| format!("?{query}")).unwrap_or_default();
        let url = format!("https://{host}{}{query}", exchange.path());
        let (method, body, headers) = (exchange.method(), request.body()?, request.headers());
        let signed = headers.iter().filter(|(name, _)| {
            matches!(name.as_str(), "host" | "content-type") || name.as_str().starts_with("x-amz-")
        });
        let signed = signed.map(|(name, value)| Ok((name.as_str(), value.to_str()?)));
        let signed = signed.collect::<Result<Vec<_>>>()?;
        let signable = SignableRequest::new(
            method.as_str(),
            url,
            signed.into_iter(),
            SignableBody::Bytes(&body),
        )?;

        let token = self.session_token.as_ref().map(|token| token.expose().to_owned());
        let secret = self.secret_access_key.expose();
        let identity = Credentials::new(&self.access_key_id, secret, token, None, "gateway").into();
        let parameters = SigningParams::builder()
            .identity(&identity)
            .region(&self.region)
            .name(&self.service)
            .time(gatewright_sdk::now())
            .settings(self.signing_settings())
            .build()?;
        let (instructions, _) = sign(signable, &parameters.into())?.into_parts();
        instructions.headers().try_for_each(|(name, value)| request.set_header(name, value))
    }
}

impl SigV4 {
    fn signing_settings(&self) -> SigningSettings {
        let mut settings = SigningSettings::default();
        if self.service == "s3" {
            settings.percent_encoding_mode = PercentEncodingMode::Single;
            settings.uri_path_normalization_mode = UriPathNormalizationMode::Disabled;
            settings.payload_checksum_kind = PayloadChecksumKind::XAmzSha256;
        }
        settings
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn each_endpoint_gets_a_signature_of_its_own() -> Result<()> {
        let filter = Host::new().configure::<SigV4>(json!({
            "region": "eu-west-1",
            "service": "execute-api",
            "access-key-id": "AKID",
            "secret-access-key": "0123456789abcdef",
        }))?;
        let request = Request::post("/orders").with_body("tea").with_header("x-amz-acl", "public");

        let outcome = filter.run(request.with_failing_endpoint("10.0.0.1:443"));

        let [first, second] = outcome.attempts() else { panic!("{outcome:?}") };
        assert_eq!(first.header("host"), Some("10.0.0.1:443"));
        assert_ne!(first.header("authorization"), second.header("authorization"));
        assert_eq!(second.header("x-amz-date"), Some("20300101T000000Z"));
        assert_eq!(second.header("x-amz-acl"), None);
        Ok(())
    }
}
