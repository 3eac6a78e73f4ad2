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
