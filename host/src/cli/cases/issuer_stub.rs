//! Stands in for every issuer: it can be discovered, and says that each token which a case has had signed is active.

use std::net::Ipv4Addr;

use axum::routing::{get, post};
use axum::{Json, Router};
use bytes::Bytes;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use jsonwebtoken::{DecodingKey, Validation};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::stage::ISSUER_SECRET;

/// Serves until the process ends, and gives its URL.
pub(super) async fn start() -> std::io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let url = format!("http://{}", listener.local_addr()?);
    let document = json!({
        "issuer": url,
        "authorization_endpoint": format!("{url}/authorize"),
        "token_endpoint": format!("{url}/token"),
        "introspection_endpoint": format!("{url}/introspect"),
    });
    let router = Router::new()
        .route("/.well-known/openid-configuration", get(Json(document)))
        .route("/introspect", post(introspect));
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let service = TowerToHyperService::new(router.clone());
            tokio::spawn(
                hyper::server::conn::http1::Builder::new()
                    .serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    Ok(url)
}

async fn introspect(form: Bytes) -> Json<Value> {
    let claims = || {
        let (_, token) = form_urlencoded::parse(&form).find(|(name, _)| name == "token")?;
        let rules = Validation { validate_aud: false, ..Validation::default() };
        let key = DecodingKey::from_secret(ISSUER_SECRET.as_bytes()).ok()?;
        Some(jsonwebtoken::decode::<Value>(&*token, &key, &rules).ok()?.claims)
    };
    let mut answer = claims().unwrap_or_else(|| json!({ "active": false }));
    // A case's claims may say that it is not.
    answer["active"] = (answer["active"] != false).into();
    Json(answer)
}
