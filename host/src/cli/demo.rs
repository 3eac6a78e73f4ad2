//! `gatewright demo`

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::TcpListener;

use super::{ConfigFile, print};
use crate::runtime::random;
use crate::{app, identity, telemetry};

const EXAMPLE: &str = include_str!("../../../config/gateway.toml");
const TOKENS_LAST: Duration = Duration::from_secs(24 * 60 * 60);

#[derive(Args)]
pub(super) struct Demo {
    /// The port to serve on, on 127.0.0.1; 0 picks a free one
    #[arg(long, default_value_t = 8080)]
    port: u16,
}

impl Demo {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let port = self.port;
        std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).with_context(|| {
            format!("cannot listen on 127.0.0.1:{port}; choose another port with --port")
        })?;
        let backend = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await
            .context("cannot start the backend")?;
        let key = random::secret::<16>()?;
        // Written into the copy, so that `check`, `token` and the rest work on it as it is.
        let text = EXAMPLE
            .replace("${DEMO_PORT:-8080}", &port.to_string())
            .replace(
                "${DEMO_BACKEND:-http://127.0.0.1:8081}",
                &format!("http://{}", backend.local_addr()?),
            )
            .replace("${DEMO_API_KEY}", &key)
            .replace("${DEMO_TOKEN_SECRET}", &random::secret::<32>()?);
        let folder = tempfile::Builder::new()
            .prefix("gatewright-demo-")
            .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
            .tempdir()
            .context("cannot make a temporary folder")?;
        let file = ConfigFile { path: folder.path().join("gateway.toml") };
        std::fs::write(&file.path, text)
            .with_context(|| format!("cannot write {}", file.path.display()))?;

        let config = file.load().await?;
        let issuer = config.issuers.first().context("the example has no issuer")?;
        let token = |name: &str, role: &str| {
            let claims =
                [("email".to_owned(), json!(format!("{name}@example.com")))].into_iter().collect();
            identity::sign(issuer, name, &[role.to_owned()], claims, TOKENS_LAST)
        };
        let (guest, user) = (token("guest", "GUEST")?, token("user-1", "USER")?);
        tokio::spawn(serve_backend(backend));
        app::run(&file.path, |addresses| {
            telemetry::sink::flush();
            addresses.iter().for_each(|address| print(guide(*address, &key, &guest, &user)));
            print(format_args!(
                "Edit {} and the gateway follows. Ctrl-C stops it.\n",
                file.path.display()
            ));
        })
        .await
    }
}

fn guide(address: SocketAddr, key: &str, guest: &str, user: &str) -> String {
    let url = format!("http://{address}/api/orders/1");
    let key = format!("-H 'X-API-Key: {key}'");
    format!(
        "
Gatewright is serving http://{address}. Try these in another terminal.

# 401: no API key
curl -i {url}

# 401: a key, but no token
curl -i {url} {key}

# 403: a token without the role USER
curl -i {url} {key} -H 'Authorization: Bearer {guest}'

# 200: the backend shows who it was told is calling
curl -i {url} {key} -H 'Authorization: Bearer {user}'

# 429: ten at once are more than the burst of 5
curl -sI '{url}?try=[1-10]' {key} -H 'Authorization: Bearer {user}' | grep HTTP/
"
    )
}

async fn serve_backend(listener: TcpListener) {
    while let Ok((stream, _)) = listener.accept().await {
        let service = hyper::service::service_fn(answer);
        tokio::spawn(
            hyper::server::conn::http1::Builder::new()
                .serve_connection(TokioIo::new(stream), service),
        );
    }
}

/// Answers with what it learnt from the gateway.
async fn answer(
    request: http::Request<hyper::body::Incoming>,
) -> Result<http::Response<Full<bytes::Bytes>>, Infallible> {
    let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let seen = json!({
        "method": request.method().as_str(),
        "path": request.uri().path(),
        "consumer": header("x-consumer"),
        "user_id": header("x-user-id"),
        "user_email": header("x-user-email"),
        "user_roles": header("x-user-roles"),
        "correlation_id": header("x-correlation-id"),
    });
    let mut response = http::Response::new(Full::from(format!("{seen:#}\n")));
    let json = http::HeaderValue::from_static("application/json");
    response.headers_mut().insert(http::header::CONTENT_TYPE, json);
    Ok(response)
}
