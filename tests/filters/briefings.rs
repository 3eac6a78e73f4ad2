//! A briefing spares a hook its calls, and changes nothing else.

use std::iter::{once, repeat_n};

use proptest::prelude::*;
use rustix::process::Signal;
use serde_json::json;

use crate::filters::host_call_sequences::{runner, script};
use crate::support::*;

/// Few names, so that reads and edits meet, and fit in one briefing.
fn arguments(placeholder: &str) -> Option<&'static [&'static str]> {
    Some(match placeholder {
        "S" => &["request", "response"],
        "H" => &["x-one", "X-ONE", "x-two", "x-user-id", "te"],
        "A" => &["note", "subject"],
        "V" => &["1", "$", "é", "*3000", "*5000"],
        _ => return None,
    })
}

const STEPS: &[&str] = &[
    "header S H",
    "header-values S H",
    "set-header S H V",
    "append-header S H V",
    "remove-header S H",
    "attribute A",
    "set-attribute A V",
    "path",
    "set-path /moved",
    "query",
    "set-query V",
    "method",
    "set-method PUT",
    "property request.path",
    "header response content-length",
    "set-body S V",
    "!set-header request te 1",
];

/// `probe` as two plugins, of which the second's briefed hooks are hidden under another name.
/// Each is twice on its route, so that one call is briefed on what the other has left.
fn twins(backend: &Backend, lines: &str) -> Gateway {
    let mut unbriefed = guest("probe").to_vec();
    for place in memchr::memmem::find_iter(guest("probe"), "briefed-hooks") {
        unbriefed[place] = b'x';
    }
    let route = |id: &str| {
        format!(
            "[[routes]]\nid = '{id}'\nmatch.host = '{id}.test'\nupstream = '{backend}'\n\
             filters = [{{ use = '{id}' }}, {{ use = '{id}' }}]\n"
        )
    };
    let builder = Gateway::builder().workers(1).plugin("briefed", guest("probe"), lines);
    let issuer = "[issuers.shop]\nsecret = 'a-shared-secret-of-more-than-32-bytes'\n";
    let config = [issuer.into(), route("briefed"), route("unbriefed")].concat();
    builder.plugin("unbriefed", &unbriefed, lines).start(config)
}

/// The status, and what the filter has left for the client and for the backend.
fn effects(call: &Call, plugin: &str, backend: &Backend) -> (u16, Vec<String>) {
    let before = backend.count();
    let answer = call.clone().host(&format!("{plugin}.test")).send();
    let forwarded = backend.requests().split_off(before);
    let mut seen = Vec::from_iter(forwarded.iter().map(|request| request.line.clone()));
    for (side, message) in [&answer].into_iter().chain(&forwarded).enumerate() {
        for name in ["x-one", "x-two", "x-user-id", "x-trail", "x-probe-result"] {
            let lines = message.fields.iter().filter(|(known, _)| known == name);
            let text = |(_, value): &(_, Vec<u8>)| {
                String::from_utf8_lossy(value).replace("unbriefed", "briefed")
            };
            seen.extend(lines.map(|line| format!("{side} {name}: {}", text(line))));
        }
    }
    (answer.status(), seen)
}

#[test]
fn a_briefed_filter_sees_and_does_what_an_unbriefed_one_does() {
    let backend = Backend::answering(|_| response(200, &[("x-one", "old")], "ok"));
    let gateway = twins(&backend, "");
    let steps = || script(STEPS, arguments, 0..20);

    let outcome = runner(100).run(&(steps(), steps(), 0..3usize), |(request, response, lines)| {
        let call = gateway.get("/a?q").probe("request", &request).probe("response", &response);
        let call = (0..lines).fold(call, |call, line| call.header("x-one", line.to_string()));
        let expected = effects(&call, "unbriefed", &backend);
        // The first time may teach the gateway what the second is briefed on.
        for _ in 0..2 {
            prop_assert_eq!(&effects(&call, "briefed", &backend), &expected);
        }
        Ok(())
    });

    outcome.unwrap();
}

#[test]
fn an_edit_past_a_bound_is_refused_at_once_however_often_it_was_made_before() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "");
    let appending = |count| vec!["append-header request x-one *3000"; count].join("; ");

    for count in [1, 50, 1, 50] {
        let call = gateway.get("/a").probe("request", &appending(count));
        let [briefed, unbriefed] = ["briefed", "unbriefed"].map(|it| effects(&call, it, &backend));
        let refused = briefed.1.iter().filter(|line| line.contains("too-large")).count();
        // 42 fit in 128 KiB beside the script.
        assert_eq!(refused, (2 * count).saturating_sub(42));
        assert!(briefed == unbriefed);
    }
}

#[test]
fn each_token_is_briefed_with_its_own_claims() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "allow.issuers = 'shop'");
    let long = "r".repeat(5000);

    for (subject, roles) in [("ann", "A,B"), ("bob", "C"), ("cy", &long), ("ann", "A,B")] {
        let sign = ["token", "--issuer", "shop", "--subject", subject, "--roles", roles];
        let token = Outcome::of(&mut gateway.folder.command(&sign)).stdout;
        let read = |pointer| format!("verify shop {} {pointer}; ", token.trim());
        let steps = ["/sub", "/realm_access/roles", "/absent"].map(read).concat() + "reply 200";
        let answer = gateway.get("/a").host("briefed.test").probe("request", &steps).send();
        assert_eq!(answer.text(), format!("{subject}\n{roles}\nnone"));
    }
}

#[test]
fn edits_outlast_a_hook_that_is_stopped_while_it_waits() {
    let (backend, redis) = (Backend::saying("ok"), Redis::new());
    let table = format!("[redis]\nurl = '{}'\ntimeout = '60s'\n", redis.url());
    let filter = "{ use = 'probe', complete = 'attribute note' }";
    let builder = Gateway::builder().workers(1).guest("probe", "limits.time = '2s'");
    let gateway = builder.start(table + &route("a", &backend, filter));
    let noting =
        |note| gateway.get("/a").probe("request", &format!("set-attribute note {note}; get own k"));
    noting("first").send().assert_status(200);

    redis.signal(Signal::STOP);
    let answer = noting("second").send();
    redis.signal(Signal::CONT);

    assert!(answer.status() >= 500);
    gateway.log.wait_for_match("probe complete", |line| line["results"] == "second");
}

#[test]
fn a_failed_hook_leaves_the_same_edits_in_a_new_a_briefed_and_an_unbriefed_instance() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "limits.time = '1s'");
    // `get` can wait. `scheme` cannot, but a briefed hook hands over its edits before it too.
    let edits = "set-attribute a early; append-header response x-one early; get own k; \
        set-attribute a late; set-attribute b late; set-header response x-one late; \
        append-header request x-one late; scheme; \
        remove-header request x-two; set-header response x-two late";
    let reads = "attribute a; attribute b; header-values request x-one; header request x-two";
    let undone = json!([["early"], [], "early; none; 1,2; 3"]);
    let kept = json!([["late"], ["late"], "late; late; 1,2,late; none"]);

    for (ending, status, expected) in [
        // No vector can be that long.
        ("print *4294967295", 500, &undone),
        ("print *1000000000", 500, &undone),
        ("sleep 60000", 504, &undone),
        ("!no-such-step", 500, &kept),
    ] {
        for host in ["briefed.test", "unbriefed.test"] {
            let send = |path: &str, last: &str| {
                let call = gateway.get(path).host(host).probe("complete", reads);
                let call = call.header("x-one", "1").header("x-one", "2").header("x-two", "3");
                call.probe("request", &format!("{edits}; {last}")).send()
            };
            let fail = |instance: &str| {
                let path = format!("/{host}/{instance}/{}", ending.replace(' ', "-"));
                let answer = send(&path, ending).assert_status(status);
                let line = gateway.log.wait_for_match("probe complete", |it| it["path"] == *path);
                let left =
                    json!([answer.headers("x-one"), answer.headers("x-two"), line["results"]]);
                assert_eq!(&left, expected, "{path}");
            };
            // The last failure has discarded its instance. A hook that returns is briefed next time.
            fail("new");
            send("/", "reply 200").assert_status(200);
            fail("used");
        }
    }
}

#[test]
fn an_edit_that_was_briefed_is_denied_once_a_reload_reserves_its_header() {
    let backend = Backend::echo();
    let config =
        route("a", &backend, "{ use = 'probe', request = 'set-header request x-tenant a' }");
    let gateway = Gateway::builder().workers(1).guest("probe", "").start(&config);
    let result = || gateway.get("/a").send().headers("x-probe-result").concat();
    assert_eq!([result(), result()], ["ok", "ok"]);

    let changed =
        gateway.config(&config).replace("[server]", "[server]\nreserved-headers = 'X-Tenant'");
    gateway.logs_after("reloaded", || gateway.folder.replace("gateway.toml", changed));

    for _ in 0..2 {
        assert_contains(result(), "denied");
    }
}

#[test]
fn edits_that_a_briefing_does_not_cover_fail_the_hook() {
    let backend = Backend::echo();
    let config = route("a", &backend, "{ use = 'misbehaving', do = 'forge-edits' }");
    let gateway = Gateway::builder().workers(1).guest("misbehaving", "").start(config);
    let forge = |edits: &str| gateway.get("/a").header("x-edits", edits).send();
    // On the prefetch list are `x-misbehave`, `x-misbehave-in` and `x-edits`, which it reads, and `x-honest`.
    let covered = "1 3 1 0 65";
    forge("").assert_status(200);

    for edits in [
        "0 0 1 0 65",
        "0 4 1 0 65",
        "0 255 1 0 65",
        "3 3 1 0 65",
        "0 3 2 0 65",
        "0 3 1",
        "0 3 2 0 13 10",
        &format!("0 3 1 16{}", " 65".repeat(4097)),
        &[covered; 17].join(" "),
    ] {
        forge(edits).assert_problem(500);
    }

    assert_eq!(backend.count(), 1);
    forge(covered).assert_status(200);
    assert_eq!(backend.requests()[1].headers("x-honest"), ["A", "1"]);
}

#[test]
fn only_a_serving_instance_is_given_hooks() {
    let backend = Backend::echo();
    let filters = ["configure", "request-body"]
        .map(|hook| format!("{{ use = 'misbehaving', do = 'take-turn', in = '{hook}' }}"));
    let config = route("a", &backend, &filters.join(", "));
    let gateway = Gateway::builder().workers(1).guest("misbehaving", "").start(config);

    for _ in 0..2 {
        gateway.post("/a").body("whole").send().assert_status(200);
    }

    assert!(backend.requests().iter().all(|request| request.text() == "whole"));
}

#[test]
fn an_instance_that_will_not_stop_serving_is_stopped_by_its_limits() {
    let backend = Backend::echo();
    // A first instance configures only the 64 filters with the longest settings, and not `b`'s.
    let longer = |it| {
        route(&format!("r{it}"), &backend, &format!("{{ use = 'misbehaving', amount = {it} }}"))
    };
    let config = route("a", &backend, "{ use = 'misbehaving', do = 'overstay' }")
        + &route("b", &backend, "{ use = 'misbehaving' }")
        + &String::from_iter((0..64).map(longer));
    let gateway =
        Gateway::builder().workers(1).guest("misbehaving", "limits.time = '2s'").start(config);
    gateway.get("/a").send().assert_status(200);

    // The instance must stop serving to configure the other filter.
    gateway.get("/b").send().assert_problem(504);

    gateway
        .log
        .wait_for_match("filter failed", |line| line["cause"].to_string().contains("limits.time"));
    gateway.get("/b").send().assert_status(200);
}

#[test]
fn a_prefetch_list_that_starts_afresh_mixes_up_no_names() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "");
    let reading = |names: std::ops::Range<u32>| {
        let steps = names.map(|n| format!("set-attribute a{n} {n}; attribute a{n}; "));
        gateway.get("/a").probe("request", &(String::from_iter(steps) + "reply 200"))
    };

    // The first names fill the list, and the others overflow it until it is cleared.
    for names in once(0..20).chain(repeat_n(20..40, 150)).chain(once(0..40)) {
        let expected = Vec::from_iter(names.clone().map(|n| format!("ok\n{n}"))).join("\n");
        assert_eq!(reading(names).host("briefed.test").send().text(), expected);
    }
}

#[test]
fn names_that_differ_in_one_byte_are_told_apart_in_any_order() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "");
    let names = [3, 7, 15, 32, 40].into_iter().flat_map(|length: usize| {
        let changed = move |at: usize| "n".repeat(at) + "o" + &"n".repeat(length - at - 1);
        [0, length / 3, length / 2 + 1, length - 1].map(changed)
    });
    let mut names = Vec::from_iter(names);
    names.dedup();
    let setting = String::from_iter(names.iter().map(|it| format!("set-attribute {it} {it}; ")));

    for _ in 0..4 {
        names.rotate_left(1);
        let reading = String::from_iter(names.iter().map(|it| format!("attribute {it}; ")));
        let call = gateway.get("/a").probe("request", &setting).probe("response", &reading);
        let [briefed, unbriefed] = ["briefed", "unbriefed"].map(|it| effects(&call, it, &backend));
        assert_eq!(briefed, unbriefed);
        assert!(briefed.1.iter().any(|line| line.ends_with(&names[0])));
    }
}

#[test]
fn a_prepared_line_has_each_requests_own_values() {
    let backend = Backend::saying("ok");
    let gateway = twins(&backend, "");
    let long = "m".repeat(3000);
    // More than an instance keeps ready, and one that is too long to keep.
    let messages = Vec::from_iter((0..10).map(|n| format!("line{n}")).chain([long]));
    let names = [("a\"b", "a\"b"), ("level", "field.level"), ("trace_id", "trace_id")];

    for (round, message) in messages.iter().chain(&messages).enumerate() {
        for (repeat, (name, shown)) in names.iter().flat_map(|it| [it, it]).enumerate() {
            let path = format!("/{round}/{repeat}");
            let steps =
                format!("set-attribute note {path}; log-prepared {message} {name}; reply 200");
            gateway.get(&path).host("briefed.test").probe("request", &steps).send();
            let line = gateway.log.wait_for_match(message, |line| line["note"] == *path);
            let seen = json!([line[shown], line["level"], line["half"], line["more"]]);
            assert_eq!(seen, json!([path, "info", 0.5, -1]));
        }
    }
}
