//! A gateway that runs on an import.

use serde_json::json;

use super::*;

#[test]
fn default_and_own_filters_run_in_turns() {
    let backend = Backend::echo();
    let gateway = serve(import(&format!(
        r"{LOOPBACK}spring.cloud.gateway:
  default-filters: ['AddRequestHeader=X-Order, d1', 'AddRequestHeader=X-Order, d2']
  routes:
  - uri: http://{backend}
    predicates: ['Path=/api/{{id}}']
    filters:
    - AddRequestHeader=X-Order, r1
    - RewritePath=/api/(?<id>\d+), /orders/$\{{id}}v",
        backend = backend.address()
    )));
    gateway.get("/api/7/").send().assert_status(200);
    assert_eq!(backend.last().target(), "/orders/7v/");
    assert_eq!(backend.last().headers("x-order"), ["d1", "r1", "d2"]);
}

#[test]
fn a_resource_server_guards_every_route_and_a_closed_route_stays_closed() {
    let (backend, issuer) = (Backend::echo(), Issuer::http());
    let gateway = serve(import(&format!(
        "{LOOPBACK}spring.security.oauth2.resourceserver.jwt.issuer-uri: {url}
spring.cloud.gateway.routes:
- {{ uri: 'http://{backend}', predicates: [Path=/custom/**], filters: [CheckTenant] }}
- {{ uri: 'http://{backend}' }}",
        url = issuer.claims(json!({}))["iss"].as_str().unwrap(),
        backend = backend.address()
    )));
    let token = issuer.token(json!({}));
    gateway.get("/open").send().assert_status(401);
    gateway.get("/custom").bearer(&token).send().assert_status(503);
    assert_eq!(backend.count(), 0);
    gateway.get("/open").bearer(&token).send().assert_status(200);
}
