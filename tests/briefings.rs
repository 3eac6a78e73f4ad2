//! A briefing spares a hook its calls, and changes nothing else.

use proptest::prelude::*;
use rustix::process::Signal;

use crate::host_call_sequences::{runner, script};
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
fn edits_that_a_briefing_does_not_cover_fail_the_hook() {
    let backend = Backend::echo();
    let config = route("a", &backend, "{ use = 'misbehaving', do = 'forge-edits' }");
    let gateway = Gateway::builder().workers(1).guest("misbehaving", "").start(config);
    let forge = |edits: &str| gateway.get("/a").header("x-edits", edits).send();
    // The entries are `x-misbehave`, `x-misbehave-in` and `x-edits`, which it reads, and `x-honest`.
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
