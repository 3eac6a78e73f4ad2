use serde_json::json;

use super::*;
use crate::admin::{ADMIN, Admin};
use crate::telemetry::metrics::Scrape;

const SECRET: &str = "the-issuers-secret-0123456789abcdef";

fn split([stable, canary]: &[Backend; 2], share: u32) -> String {
    format!(
        "{ADMIN}[issuers.shop]\nsecret = '{SECRET}'
         [upstreams.stable]\nendpoints = '{stable}'\n[upstreams.canary]\nendpoints = '{canary}'
         [[routes]]\nid = 'api'\nmatch = {{ path = '/**' }}\nsticky = ['subject', 'cookie:uid']
         upstream = [{{ name = 'stable', weight = {} }}, {{ name = 'canary', weight = {share} }}]
         filters = [{{ use = 'keycloak-jwt', issuer = 'shop', optional = true }}]",
        100 - share
    )
}

fn backends() -> [Backend; 2] {
    [Backend::saying("stable"), Backend::answering(|_| response(500, &[], "canary"))]
}

fn on_canary(gateway: &Gateway, call: impl Fn(usize) -> Call) -> Vec<usize> {
    let mut wire = gateway.connect();
    (0..300).filter(|user| call(*user).send_on(&mut wire).text() == "canary").collect()
}

fn by_cookie(gateway: &Gateway) -> Vec<usize> {
    on_canary(gateway, |user| gateway.get("/").header("Cookie", format!("a=1; uid={user}")))
}

#[test]
fn a_user_stays_on_one_side_on_every_gateway_and_a_larger_share_only_adds() {
    let backends = backends();
    let [one, other] = [(); 2].map(|()| Gateway::start(split(&backends, 10)));

    let few = by_cookie(&one);

    assert!((15..50).contains(&few.len()), "{}", few.len());
    assert_eq!(by_cookie(&other), few);
    let scrape = Scrape::of(&Admin::of(&one));
    assert_eq!(
        scrape.value("split_requests_total{route='api',upstream='canary',status='500'}"),
        few.len() as f64
    );
    assert_eq!(
        scrape.value("split_requests_total{route='api',upstream='stable',status='200'}"),
        (300 - few.len()) as f64
    );
    one.reconfigure(split(&backends, 50));
    let more = by_cookie(&one);
    assert!((120..180).contains(&more.len()) && few.iter().all(|user| more.contains(user)));
}

#[test]
fn the_first_key_that_a_request_has_decides_and_without_any_it_is_drawn() {
    let backends = backends();
    let gateway = Gateway::start(split(&backends, 50));
    let token = hmac_token("HS256", SECRET, &claims(json!({ "sub": "ann" })));

    let as_ann = on_canary(&gateway, |n| {
        gateway.get("/").bearer(&token).header("Cookie", format!("uid={n}"))
    });

    assert!([0, 300].contains(&as_ann.len()));
    assert!((90..210).contains(&on_canary(&gateway, |_| gateway.get("/")).len()));
}

#[test]
fn it_needs_a_split() {
    let routes = route("api", "http://127.0.0.1:1", "");
    assert_refused(Gateway::builder(), format!("{routes}sticky = 'ip'"), "balance = \"hash\"");
    assert_refused(Gateway::builder(), format!("{routes}sticky = 'user'"), "cookie:NAME");
}
