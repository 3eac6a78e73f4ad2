use super::*;
use crate::client::test_server::{TestResponse, TestServer};

#[tokio::test]
async fn browsers_get_public_endpoints_and_the_gateway_internal_ones() {
    const PUBLIC: &str = "https://login.test/realms/shop";
    let server = TestServer::http().await;
    let internal = format!("{}/shop", server.base);
    let implied = format!("jwks-url = '{internal}/protocol/openid-connect/certs'");

    for (announced, setting) in
        [(PUBLIC, implied), (&internal, format!("internal-url = '{internal}/'"))]
    {
        let document = json!({
            "issuer": announced,
            "authorization_endpoint": format!("{announced}/auth"),
            "token_endpoint": format!("{announced}/token"),
            "end_session_endpoint": format!("{PUBLIC}ping/logout"),
        });
        server.answer(
            "/shop/.well-known/openid-configuration",
            TestResponse::Body(document.to_string()),
        );
        let issuer = load(&settings(&format!("url = '{PUBLIC}'\n{setting}"))).unwrap();
        let found = issuer.provider.endpoints().await.unwrap();
        let [token, introspection] =
            [&found.token, &found.introspection].map(|it| it.as_ref().map(|it| it.url.clone()));
        let urls = [&found.authorization, &token, &found.end_session, &introspection];
        assert_eq!(
            urls.map(|url| url.as_ref().map(ToString::to_string).unwrap_or_default()),
            [
                format!("{PUBLIC}/auth"),
                format!("{internal}/token"),
                format!("{PUBLIC}ping/logout"),
                String::new()
            ]
        );
        assert!(Arc::ptr_eq(&found, &issuer.provider.endpoints().await.unwrap()));
    }
}

#[tokio::test]
async fn an_id_token_must_be_one_and_for_this_client() {
    let signer = Signer::new(Algorithm::ES256, None);
    let issuer = issuer(&format!("public-key = {:?}", signer.pair.public_key_pem()));
    let token = |claim: &str, value: Value| {
        let mut claims = payload("me");
        (claims["typ"], claims["aud"]) = (json!("ID"), json!(["web", "api"]));
        claims[claim] = value;
        signer.token(&claims)
    };

    let good = token("azp", json!("web"));
    assert!(issuer.verify_id_token(&good, "web").await.is_ok());
    assert!(issuer.verify(&good, None).await.is_err(), "it did not enter the access tokens' cache");
    for (claim, value) in [("typ", "Bearer"), ("aud", "api"), ("azp", "api"), ("sub", "")] {
        assert!(
            issuer.verify_id_token(&token(claim, json!(value)), "web").await.is_err(),
            "{claim}"
        );
    }
}
