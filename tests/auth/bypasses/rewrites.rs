//! Paths that filters turn into the same as a guarded one.

use super::*;

const STRIP: &str = "{ use = 'strip-prefix' }";

fn regex(regex: &str, replacement: &str) -> String {
    format!("{{ use = 'rewrite-path', regex = '{regex}', replacement = '{replacement}' }}")
}

/// Guards `/api/admin/**` in each way that there is, before a route with `keys` and `rewrite`.
#[track_caller]
fn assert_guarded(keys: &str, rewrite: &str, refused: &[&str], served: &[(&str, &str)]) {
    let backend = Backend::echo();
    let when = "{ use = 'respond', status = 403, when.path = '/api/admin/**' }";
    let open = route_for("open", keys, &backend, rewrite);
    let guarded = format!("{GUARD}, {rewrite}");
    for config in [
        route_for("open", keys, &backend, &format!("{when}, {rewrite}")),
        route_for("open", keys, &backend, &format!("{rewrite}, {when}")),
        refusing("admin", "/api/admin/**") + &open,
        route_for("admin", "path = '/api/admin/{*rest}'", &backend, &guarded) + &open,
    ] {
        let gateway = Gateway::start(config);
        assert_statuses(&gateway, &[("/api/admin/users", 403)]);
        assert_statuses(&gateway, &Vec::from_iter(refused.iter().map(|path| (*path, 400))));
        for (path, forwarded) in served {
            assert_statuses(&gateway, &[(path, 200)]);
            assert_eq!(backend.last().target(), *forwarded);
        }
    }
}

#[test]
fn a_regex_that_matches_twice_does_not_uncover_a_guarded_path() {
    assert_guarded(
        "path = '/api/**'",
        &regex("/api/", "/"),
        &["/api//api/admin/users", "/api//api/ADMIN", "/api/;/api/admin%2Fusers"],
        &[("/api/users", "/users"), ("/api/v1/api/admin", "/v1/admin")],
    );
    let refused = ["/api/ad/apimin/users", "/api/api/admin"];
    assert_guarded("path = '/api/**'", &regex("/api", ""), &refused, &[("/api/a", "/a")]);
}

#[test]
fn nor_does_one_that_does_not_match() {
    let rewrite = regex("^/api/", "/internal/v2/");
    let served = [("/api/a", "/internal/v2/a"), ("/admin", "/admin")];
    assert_guarded("path = '/**'", &rewrite, &["/internal/v2/admin/users"], &served);
}

#[test]
fn nor_does_another_prefix_that_is_dropped_alike() {
    let refused = ["/v1/admin/users"];
    assert_guarded("path = '/**'", STRIP, &refused, &[("/v1/users", "/users")]);
    let template = "{ use = 'rewrite-path', template = '/app{rest}' }";
    let keys = "path = ['/api/{*rest}', '/v1/{*rest}']";
    assert_guarded(keys, template, &refused, &[("/v1/users", "/app/users")]);
}

#[test]
fn nor_does_a_plugin() {
    let backend = Backend::echo();
    let filters =
        "{ use = 'respond', status = 403, when.path = '/api/admin/**' }, { use = 'probe' }";
    let gateway = Gateway::builder().guest("probe", "").start(route("api", &backend, filters));

    for (path, status) in [("/admin/users", 400), ("/api/admin", 400), ("/users", 200)] {
        let call = gateway.get("/api/a").probe("request", &format!("set-path {path}"));
        assert_eq!(call.send().status(), status, "{path}");
    }
    assert_eq!(backend.count(), 1);
}

#[test]
fn a_greedy_regex_does_not_lead_out_of_an_exempt_path() {
    let backend = Backend::echo();
    let rewrite = regex(".*/api/", "/");
    let unless = "{ use = 'respond', status = 403, unless.path = '/api/public/**' }";
    for config in [
        route("api", &backend, &format!("{unless}, {rewrite}")),
        route_for("public", "path = '/api/public/**'", &backend, &rewrite)
            + &route("api", &backend, &format!("{GUARD}, {rewrite}")),
    ] {
        let cases = [("/api/admin", 403), ("/api/public/api/admin", 400), ("/api/public/a", 200)];
        assert_statuses(&Gateway::start(config), &cases);
    }
}

#[test]
fn two_ways_into_a_backend_may_have_different_guards() {
    let backend = Backend::echo();
    let retired = "{ use = 'respond', status = 410, when.path = ['/v1/**', '/v1/a/b'] }";
    let gateway = Gateway::start(
        route_for("partner", "path = '/partner/orders/**'", &backend, &format!("{GUARD}, {STRIP}"))
            + &route("app", &backend, STRIP)
            + &route_for(
                "api",
                "path = ['/v1/**', '/v2/**']",
                &backend,
                &format!("{retired}, {STRIP}"),
            ),
    );

    assert_statuses(&gateway, &[("/app/orders/7", 200), ("/v1/orders", 410), ("/v2/orders", 200)]);
}

#[test]
fn a_fixed_result_and_another_tenants_path_are_served() {
    let backend = Backend::echo();
    let free = "{ use = 'respond', status = 429, when.path = '/t/free/search' }";
    let tenants = format!("{free}, {{ use = 'strip-prefix', parts = 2 }}");
    let page = "{ use = 'rewrite-path', template = '/app/index.html' }";
    let gateway = Gateway::start(
        refusing("actuator", "/actuator/**")
            + &route_for("index", "path = '/app/index.html'", &backend, GUARD)
            + &route("app", &backend, page)
            + &route_for("tenants", "path = '/t/{t}/**'", &backend, &tenants)
            + &route_for("rest", "path = '/**'", &backend, &regex("^/health$", "/actuator/health")),
    );

    assert_statuses(&gateway, &["/health", "/app/deep/link", "/t/paid/search"].map(|it| (it, 200)));
}

#[test]
fn routes_with_one_path_are_each_guarded_by_their_own_backend_and_rewrite() {
    let (guarded, other) = (Backend::echo(), Backend::echo());
    let strip_two = "{ use = 'strip-prefix', parts = 2 }";
    let open = |id: &str, backend: &Backend, rewrite: &str| {
        route_for(id, &format!("path = '/api/**', query.to = '{id}'"), backend, rewrite)
    };
    let admin =
        |version| route_for(version, &format!("path = '/api/{version}/admin/**'"), &guarded, GUARD);
    let gateway = Gateway::start(
        ["v1", "v2", "v3"].map(admin).concat()
            + &open("other", &other, strip_two)
            + &open("one", &guarded, STRIP)
            + &open("fixed", &guarded, "{ use = 'rewrite-path', template = '/admin' }")
            + &open("two", &guarded, strip_two),
    );

    assert_statuses(
        &gateway,
        &[
            ("/api/v9/admin?to=other", 200),
            ("/api/v9/admin?to=one", 200),
            ("/api/v9/admin?to=fixed", 200),
            ("/api/v9/admin?to=two", 400),
            ("/api/v9/users?to=two", 200),
        ],
    );
}
