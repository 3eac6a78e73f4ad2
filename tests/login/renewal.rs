//! Access tokens that run out, at an issuer that takes each refresh token once.

use serde_json::json;

use super::*;

fn logged_in_briefly(site: &Site) -> Browser {
    site.provider.change(|realm| realm.next_lifetime = Some(1));
    site.logged_in()
}

/// Sends rounds of requests, all with the same cookie, until each of a round brings a new one.
fn race(gateways: &[&Gateway], browser: &Browser) -> Vec<Message> {
    let mut answers = Vec::new();
    eventually("all are renewed", || {
        let calls = gateways.iter().cycle().take(12).map(|it| browser.with_cookies(it.get("/")));
        answers = in_parallel(calls, 1).into_iter().map(|it| it.assert_status(200)).collect();
        answers.iter().all(|answer| answer.header("set-cookie").is_some())
    });
    answers
}

fn first_refusal(site: &Site, browser: &mut Browser) -> Message {
    let mut answer = Message::default();
    eventually("the token runs out", || {
        answer = browser.fetch(&site.gateway, "/");
        answer.status() != 200
    });
    answer
}

#[test]
fn requests_with_the_same_cookie_share_one_renewal_even_across_a_reload() {
    let site = Site::start("");
    let mut browser = logged_in_briefly(&site);

    race(&[&site.gateway], &browser);
    site.gateway.reconfigure(site.config(&entry(", optional = false")));
    let answers = race(&[&site.gateway], &browser);

    assert_eq!(answers[0].header("cache-control"), Some("no-store"));
    let renewed = site.relayed_token();
    browser.keep_cookies(&answers[0]);
    assert_eq!(browser.fetch(&site.gateway, "/").assert_status(200).header("set-cookie"), None);
    assert_eq!(site.relayed_token(), renewed);
    assert_eq!(site.provider.grants("refresh_token").len(), 1);
}

#[test]
fn gateways_share_one_renewal_through_redis_and_manage_while_it_is_away() {
    let (site, mut redis) = (Site::start(""), Redis::new());
    let config = redis.table() + &site.config(&entry(""));
    site.gateway.reconfigure(&config);
    let other = Gateway::start(config);

    race(&[&site.gateway, &other], &logged_in_briefly(&site));
    assert_eq!(site.provider.grants("refresh_token").len(), 1);

    redis.stop();
    race(&[&site.gateway], &logged_in_briefly(&site));
    assert_eq!(site.provider.grants("refresh_token").len(), 2);
}

#[test]
fn a_renewal_is_not_lost_when_its_client_leaves() {
    let site = Site::start("");
    let mut browser = logged_in_briefly(&site);
    let gate = site.provider.change(|realm| realm.gate.clone());

    let held = gate.lock();
    let mut waiting = Vec::new();
    eventually("the issuer is asked", || {
        waiting.push(browser.with_cookies(site.gateway.get("/")).open());
        !site.provider.grants("refresh_token").is_empty()
    });
    drop(waiting);
    drop(held);

    assert!(browser.fetch(&site.gateway, "/").assert_status(200).header("set-cookie").is_some());
    assert_eq!(site.provider.grants("refresh_token").len(), 1);
}

#[test]
fn the_rotated_refresh_token_serves_the_next_renewal() {
    let site = Site::start("");
    let mut browser = logged_in_briefly(&site);
    site.provider.change(|realm| realm.next_lifetime = Some(1));

    eventually("it is renewed twice", || {
        browser.fetch(&site.gateway, "/").assert_status(200);
        site.provider.grants("refresh_token").len() == 2
    });
}

#[test]
fn a_login_that_cannot_be_renewed_is_over() {
    let site = Site::start("");
    let assert_over = |mut browser: Browser| {
        first_refusal(&site, &mut browser).assert_problem(401);
        site.callback(&mut browser, "/");
    };

    let ended_at_the_issuer = logged_in_briefly(&site);
    site.provider.change(|realm| realm.refresh_tokens.clear());
    assert_over(ended_at_the_issuer);

    let changing_its_user = logged_in_briefly(&site);
    site.provider.change(|realm| realm.id_claims = Some(json!({ "sub": "bob" })));
    assert_over(changing_its_user);

    site.provider.change(|realm| realm.gives_no_refresh_token = true);
    assert_over(logged_in_briefly(&site));
    assert_eq!(site.provider.grants("refresh_token").len(), 2);
}

#[test]
fn a_login_outlasts_an_outage_of_the_issuer() {
    let site = Site::start("");
    let mut browser = logged_in_briefly(&site);

    site.provider.change(|realm| realm.is_failing = true);
    assert_contains(site.cause(&first_refusal(&site, &mut browser), 503), "500");

    site.provider.change(|realm| realm.is_failing = false);
    eventually("the login goes on", || browser.fetch(&site.gateway, "/").status() == 200);
}

#[test]
fn an_empty_refresh_token_is_none_and_does_not_replace_a_good_one() {
    let site = Site::start("");
    let mut browser = logged_in_briefly(&site);
    site.provider.change(|realm| realm.sends_empty_refresh_tokens = true);
    site.provider.change(|realm| realm.next_lifetime = Some(1));

    eventually("it is renewed twice", || {
        browser.fetch(&site.gateway, "/").assert_status(200);
        site.provider.grants("refresh_token").len() == 2
    });
    let grants = site.provider.grants("refresh_token");
    assert_eq!(grants[0], grants[1]);

    first_refusal(&site, &mut logged_in_briefly(&site)).assert_problem(401);
}
