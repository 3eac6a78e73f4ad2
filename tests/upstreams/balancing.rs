use super::{answers, pool};
use crate::support::{Backend, Gateway, RawBackend, eventually, route};

#[test]
fn weights_share_the_requests_evenly_in_time_and_zero_gets_none() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::saying);
    let gateway = Gateway::start(format!(
        "[upstreams.pool]
        endpoints = [{{ url = '{a}', weight = 300 }}, {{ url = '{b}', weight = 100 }}, {{ url = '{c}', weight = 0 }}]
        {}",
        route("a", "pool", "")
    ));
    let order = answers(&gateway, 80);
    assert!((19..=21).contains(&b.count()), "{order}");
    assert!(!order.contains("bb") && !order.contains("aaaaa") && !order.contains('c'), "{order}");
}

#[test]
fn random_reaches_every_endpoint_in_no_fixed_order() {
    let [a, b] = ["a", "b"].map(Backend::saying);
    let order = answers(&Gateway::start(pool(&[&a, &b], "balance = 'random'")), 150);
    assert!(order.contains("aa") && order.contains("bb"), "{order}");
}

#[test]
fn least_connections_avoids_an_endpoint_until_its_response_has_ended() {
    let (busy, free) = (RawBackend::new(), Backend::saying("f"));
    let gateway = Gateway::start(pool(&[&busy, &free], "balance = 'least-connections'"));
    let mut client = gateway.get("/a").open();
    let mut held = busy.accept_request();
    assert_eq!(answers(&gateway, 3), "fff");
    held.send(RawBackend::CHUNKED);
    client.read_head();
    assert_eq!(answers(&gateway, 3), "fff");

    drop((client, held));
    eventually("the endpoint gets requests again", || {
        let (before, _client) = (free.count(), gateway.get("/a").open());
        let mut is_chosen = false;
        eventually("one is chosen", || {
            is_chosen = busy.try_accept().is_some();
            is_chosen || free.count() > before
        });
        is_chosen
    });
}

#[test]
fn least_time_avoids_the_endpoint_that_was_slow() {
    let (slow, quick) = (RawBackend::new(), Backend::saying("q"));
    let lines = "balance = 'least-time'\nejection = false\ntimeouts.response = '2s'";
    let gateway = Gateway::start(pool(&[&slow, &quick], lines));
    gateway.get("/a").send().assert_problem(504);
    assert_eq!(answers(&gateway, 4), "qqqq");
}

#[test]
fn a_hash_keeps_a_key_on_its_endpoint_and_moves_only_the_keys_of_one_that_leaves() {
    let [a, b, c] = ["a", "b", "c"].map(Backend::saying);
    let lines = "balance = 'hash'\nhash-on = ['header:X-Tenant', 'cookie:tenant']";
    let [gateway, other] =
        [pool(&[&a, &b, &c], lines), pool(&[&c, &b, &a], lines)].map(Gateway::start);
    let homes = |gateway: &Gateway, header: &str, prefix: &str| -> String {
        let home = |key| gateway.get("/a").header(header, format!("{prefix}{key}")).send();
        (0..60).map(|key| home(key).text().to_owned()).collect()
    };
    let before = homes(&gateway, "X-Tenant", "");
    assert!(["a", "b", "c"].iter().all(|name| before.contains(name)), "{before}");
    assert_eq!(homes(&other, "Cookie", "x=1; tenant="), before);
    assert_eq!(answers(&gateway, 3), "abc", "a request without a key takes its turn");

    gateway.reconfigure(pool(&[&a, &b], lines));
    let after = homes(&gateway, "X-Tenant", "");
    let stays = |(was, is)| if was == 'c' { is != 'c' } else { is == was };
    assert!(before.chars().zip(after.chars()).all(stays), "{before}\n{after}");
}

#[test]
fn a_hash_is_of_the_clients_address_or_of_an_attribute() {
    let [a, b] = ["a", "b"].map(Backend::saying);
    let by_address = answers(&Gateway::start(pool(&[&a, &b], "balance = 'hash'")), 4);
    assert!(["aaaa", "bbbb"].contains(&by_address.as_str()), "{by_address}");

    let key = "a-key-that-is-long-enough";
    let gateway = Gateway::start(
        pool(&[&a, &b], "balance = 'hash'\nhash-on = 'attribute:consumer'")
            + &format!(
                "filters = [{{ use = 'api-key', keys = [{{ name = 'x', key = '{key}' }}] }}]"
            ),
    );
    let homes = [(); 4].map(|()| gateway.get("/a").header("ApiKey", key).send().assert_status(200));
    assert!(homes.iter().all(|home| home.text() == homes[0].text()));
}

#[test]
fn an_endpoint_that_leaves_finishes_its_request_and_the_others_keep_their_connections() {
    let (leaving, staying) = (RawBackend::new(), Backend::saying("s"));
    let gateway = Gateway::builder().workers(1).start(pool(&[&leaving, &staying], ""));
    let mut client = gateway.get("/a").open();
    let mut held = leaving.accept_request();
    assert_eq!(answers(&gateway, 1), "s");

    gateway.reconfigure(pool(&[&staying], "timeouts.response = '50s'"));
    assert_eq!(answers(&gateway, 2), "ss");
    assert_eq!(staying.connections(), 1);
    held.send(RawBackend::OK);
    assert_eq!(client.read_message().text(), "ok");
}

#[test]
fn past_max_requests_the_answer_is_503_until_one_ends() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(pool(&[&backend], "max-requests = 1"));
    let mut client = gateway.get("/a").open();
    let mut held = backend.accept_request();
    gateway.reconfigure(pool(&[&backend], "max-requests = 1\nretry = false"));
    let id = gateway.get("/a").send().assert_problem(503);
    assert_eq!(gateway.log.wait_for_request("request failed", &id)["error"], "upstream-busy");

    held.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
    client.read_message().assert_status(204);
    let mut client = gateway.get("/a").open();
    backend.accept_request().send(RawBackend::OK);
    client.read_message().assert_status(200);
}
