use std::fmt::Write;

use super::*;
use crate::config::*;
use crate::telemetry::Level;

#[test]
fn a_minimal_file_gets_the_documented_defaults() {
    let config =
        with_route("[redis]\nurl = 'redis://h'\n[plugins.logging]", "upstream = 'http://b'")
            .unwrap();
    let Server { workers, watch, limits, timeouts, drain_timeout, .. } = config.server;
    assert_eq!((workers, watch, drain_timeout.as_secs()), (None, true, 30));
    assert_eq!((limits.header_bytes, limits.headers, limits.target_bytes), (65_536, 100, 16_384));
    assert_eq!(
        [timeouts.headers, timeouts.idle, timeouts.body].map(|it| it.as_secs()),
        [15, 75, 60]
    );
    assert_eq!(
        config.server.reserved_headers,
        ["x-consumer", "x-user-id", "x-user-email", "x-user-roles"]
    );
    assert!(config.log == Log { level: Level::Info, format: LogFormat::Auto, ..Log::default() });
    let redis = config.redis.as_ref().unwrap();
    assert_eq!((redis.timeout.as_millis(), redis.prefix.as_str()), (250, "gatewright"));
    assert_eq!(config.plugins[0].limits.memory, 64 << 20);
    assert!(config.plugins[0].allow == Allow::default());
    assert!(config.upstreams[0].tls.verify);
    let route = &config.routes[0];
    assert_eq!((route.service.as_str(), route.enabled, route.preserve_host), ("r", true, false));
    assert!(matches!(route.cors, RouteCors::Inherit));
}

#[test]
fn upstream_defaults_merge_key_by_key_and_reach_url_upstreams() {
    let tables =
        "[defaults.upstream]\nprotocol = 'http2'\ntimeouts = { connect = '1s', response = '9s' }
        [upstreams.a]\nendpoints = 'http://a'\ntimeouts.response = '3s'";
    let targets =
        "upstream = [{ name = 'a', weight = 9 }, { name = 'https://b' }, { name = 'https://b' }]";
    let config = with_route(tables, targets).unwrap();
    let summary = |upstream: &Upstream| {
        let policy::Timeouts { connect, response, idle, .. } = upstream.timeouts;
        (
            upstream.name.to_string(),
            upstream.protocol,
            [connect, response, idle].map(|it| it.as_secs()),
        )
    };
    assert_eq!(
        config.upstreams.iter().map(summary).collect::<Vec<_>>(),
        [
            ("a".into(), Protocol::Http2, [1, 3, 300]),
            ("https://b".into(), Protocol::Http2, [1, 9, 300])
        ]
    );
    let Action::Upstream(targets) = &config.routes[0].action else { panic!("not proxied") };
    assert_eq!(targets.iter().map(|target| target.weight).collect::<Vec<_>>(), [9, 1, 1]);
}

#[test]
fn an_endpoint_is_a_scheme_a_host_and_a_port() {
    for (url, tls, host, port) in [
        ("http://Orders_1", false, "orders_1", 80),
        ("wss://a.example/", true, "a.example", 443),
        ("ws://10.0.0.5:81", false, "10.0.0.5", 81),
        ("HTTPS://[::1]:8443", true, "::1", 8443),
    ] {
        let endpoint = Endpoint::try_from(url.to_owned()).unwrap();
        assert_eq!((endpoint.tls, endpoint.host.as_str(), endpoint.port), (tls, host, port));
    }
}

#[test]
fn equality_ignores_where_a_table_stands() {
    let tables = "[upstreams.a]\nendpoints = 'http://a'\ntls = { ca = 'ca.pem', server-name = 'b' }
        [issuers.i]\nsecret = '${SECRET}'\n[redis]\nurl = 'redis://h'";
    let before = with_tables(tables).unwrap();
    let moved = with_tables(&format!("\n\n{tables}")).unwrap();
    assert!(before.upstreams == moved.upstreams);
    assert!(before.issuers == moved.issuers);
    assert!(before.redis == moved.redis);
    assert!(before.listeners == moved.listeners);
    let changed = with_tables(&tables.replace("ca.pem", "new.pem").replace("T}", "T}2")).unwrap();
    assert!(before.upstreams != changed.upstreams);
    assert!(before.issuers != changed.issuers);
}

#[test]
fn listeners_take_localhost_and_any_number_of_free_ports() {
    let config = with_tables(
        "[[listeners]]\naddress = 'localhost:0'\n[[listeners]]\naddress = '127.0.0.1:0'
        tls = { certificates = { cert = 'c.pem', key = 'k.pem' }, client-ca = 'ca.pem' }",
    )
    .unwrap();
    assert_eq!(*config.listeners[0].address, *config.listeners[1].address);
    let tls = config.listeners[1].tls.clone().unwrap();
    assert!(tls.client_ca.is_some() && tls.requires_client_certificate());
}

#[test]
fn a_bare_address_is_a_trusted_network_of_one() {
    let config = with_tables("server.trusted-proxies = ['10.1.2.3', '10.1.2.3/8', '::1']").unwrap();
    let networks: Vec<_> = config.server.trusted_proxies.iter().map(ToString::to_string).collect();
    assert_eq!(networks, ["10.1.2.3/32", "10.0.0.0/8", "::1/128"]);
}

#[test]
fn plugins_have_grants_and_candidates() {
    let config = with_tables(
        "[plugins.a]\nallow = { upstreams = '*', read = ['keys'] }\ncandidate = { path = 'n.wasm', shadow = true }
        [plugins.b]\ncandidate = { path = 'n.wasm', share = 0.5 }
        [plugins.c]\ncandidate = { path = 'n.wasm', share = '${FOUR}' }",
    )
    .unwrap();
    let Allow { upstreams, read, write, .. } = &config.plugins[0].allow;
    let [upstreams, read, write] =
        [upstreams, read, write].map(|it| it.as_ref().map(Granted::grant));
    assert_eq!((upstreams, write), (Some(Grant::All), None));
    assert!(read.is_some_and(|read| read.allows("keys") && !read.allows("other")));
    let rollouts: Vec<_> =
        config.plugins.into_iter().map(|it| it.candidate.unwrap().rollout).collect();
    assert_eq!(
        rollouts,
        [Rollout::Shadow { sample: 10.0 }, Rollout::Share(0.5), Rollout::Share(4.0)]
    );
}

#[test]
fn a_fixed_answer_keeps_its_own_content_type() {
    let keys =
        "respond = { text = '<p>', headers = { Content-Type = 'text/html', X = ['1', '2'] } }";
    let config = with_route("", keys).unwrap();
    let Action::Respond(answer) = &config.routes[0].action else { panic!("not a fixed answer") };
    assert_eq!(answer.headers["content-type"], "text/html");
    assert_eq!(answer.headers.get_all("x").iter().count(), 2);
}

#[test]
fn ten_thousand_routes_load() {
    let mut text = format!("defaults.filters = {{ use = 'logging' }}\n{LISTENER}");
    for n in 0..10_000 {
        let route = format!("id = 'r{n}'\nmatch.path = '/{n}/**'\nupstream = 'http://h{n}'");
        writeln!(text, "[[routes]]\n{route}\nfilters = {{ use = 'f', key = '${{SECRET}}' }}")
            .unwrap();
    }
    let config = parse(&text).unwrap();
    assert_eq!(
        (config.routes.len(), config.upstreams.len(), config.filters.len()),
        (10_000, 10_000, 10_001)
    );
    assert_eq!(config.routes[9_999].id.location.to_string(), "gateway.toml:50000:6");
}
