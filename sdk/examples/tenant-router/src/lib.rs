//! Asks a directory where a tenant lives, remembers the answer, and sends the request there.

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;
use serde::Deserialize;

#[derive(Deserialize)]
struct TenantRouter {
    header: HeaderName,
    directory: Upstream,
    cache_for: Duration,
}

/// The directory's answer to `GET /tenants/NAME`.
#[derive(Deserialize)]
struct Tenant {
    upstream: String,
}

#[filter]
impl Filter for TenantRouter {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let refuse = |status, detail| Ok(Reply::problem(exchange, status, Some(detail)).into());
        let names = exchange.request().header_values(&self.header);
        let name = match names.as_slice() {
            [name] if is_tenant_name(name) => name,
            _ => return refuse(StatusCode::BAD_REQUEST, "name exactly one tenant"),
        };
        let Some(upstream) = self.upstream_of(name)? else {
            return refuse(StatusCode::NOT_FOUND, "there is no such tenant");
        };
        // Whatever the directory says, only an upstream that gateway.toml grants can be chosen.
        exchange.set_upstream(&Upstream::named(upstream))?;
        Ok(Verdict::Proceed)
    }
}

impl TenantRouter {
    fn upstream_of(&self, tenant: &str) -> Result<Option<String>> {
        // All filters that use this plugin share its store.
        let key = format!("{}/{tenant}", self.directory.name());
        if let Some(cached) = Store::own().get_json(&key)? {
            return Ok(cached);
        }
        let upstream = self.look_up(tenant)?;
        // Unknown tenants are remembered too. A full cache is no reason to fail the request.
        if let Err(error) = Store::own().set_json(&key, &upstream, Some(*self.cache_for)) {
            log::warn("tenant not cached", &[("error", &error.to_string())]);
        }
        Ok(upstream)
    }

    fn look_up(&self, tenant: &str) -> Result<Option<String>> {
        let call = Call::get(format!("/tenants/{tenant}")).with_timeout(Duration::from_secs(2));
        let answer = self.directory.send(call)?;
        match answer.status() {
            StatusCode::OK => Ok(Some(answer.json::<Tenant>().context("the directory")?.upstream)),
            StatusCode::NOT_FOUND => Ok(None),
            other => Err(Error::new(ErrorKind::Unavailable, format!("the directory said {other}"))),
        }
    }
}

/// The name becomes part of a path and of a key, so it must not be able to hold more than a name.
fn is_tenant_name(name: &str) -> bool {
    (1..=63).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Outcome, Request, json};

    use super::*;

    fn host() -> Host {
        let host = Host::new();
        host.upstream("europe", |_| Ok(Reply::new(StatusCode::OK)));
        host.upstream("directory", |call| match call.target() {
            "/tenants/acme" => {
                Reply::new(StatusCode::OK).with_json(&json!({ "upstream": "europe" }))
            }
            "/tenants/sly" => Reply::new(StatusCode::OK).with_json(&json!({ "upstream": "vault" })),
            "/tenants/unlucky" => Ok(Reply::new(StatusCode::INTERNAL_SERVER_ERROR)),
            _ => Ok(Reply::new(StatusCode::NOT_FOUND)),
        });
        host
    }

    fn visit(host: &Host, tenant: &str) -> Outcome {
        let settings = json!({ "header": "X-Tenant", "directory": "directory", "cache-for": "1m" });
        let filter = host.configure::<TenantRouter>(settings).unwrap();
        filter.run(Request::get("/").with_header("x-tenant", tenant))
    }

    #[test]
    fn the_directory_is_asked_once_a_minute_for_known_and_unknown_tenants() {
        let host = host();
        for _ in 0..2 {
            assert_eq!(visit(&host, "acme").upstream(), Some("europe"));
            assert_eq!(visit(&host, "nobody").status(), 404);
        }
        assert_eq!(host.calls("directory").len(), 2);
        visit(host.advance(*Duration::from_secs(60)), "acme");
        assert_eq!(host.calls("directory").len(), 3);
    }

    #[test]
    fn a_failing_directory_gives_503_and_is_asked_again() {
        let host = host();
        assert_eq!([503; 2], [(); 2].map(|()| visit(&host, "unlucky").status()));
        assert_eq!(host.calls("directory").len(), 2);
    }

    #[test]
    fn a_name_cannot_reach_other_paths_of_the_directory() {
        let host = host();
        assert_eq!(visit(&host, "../admin").status(), 400);
        assert!(host.calls("directory").is_empty());
    }

    #[test]
    fn the_directory_cannot_choose_an_upstream_that_is_not_granted() {
        assert_eq!(visit(&host(), "sly").error().unwrap().kind(), ErrorKind::Denied);
    }

    #[test]
    fn a_full_cache_does_not_stop_requests() {
        assert_eq!(visit(host().limit_store(0), "acme").upstream(), Some("europe"));
    }
}
