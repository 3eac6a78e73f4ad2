use std::net::IpAddr;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::refusal;
use crate::support::{Backend, Call, Gateway, RawBackend, assert_contains, in_parallel, route};

// As `htpasswd` wrote them: with -B, with -m, with -B -C 10 and with -s.
const ADA: &str = "ada:$2y$05$04WnOBr/z7NVWBBCPZw3gOXTPwhuAP/goftN7No16SakyGfTl4.OS";
const BOB: &str = "bob:$apr1$vo/H7.nt$.W7wIS/.v.eI8XvBK2JMy/";
const EVE: &str = "eve:$2y$10$Ym.cnWQzA0A0nsK8Fx6mWOxPJ3faufEvQ7LacXci98Z2G6oYSCg9y";
const SHA: &str = "sha:{SHA}EfatjsUqKYSrqv18O1FlA3hcIHI=";
const FILTER: &str = r#"{ use = "basic-auth", users = "${file:users.htpasswd}" }"#;

fn start(backend: &Backend) -> Gateway {
    let users = format!("\u{feff}# staff\r\n{ADA}\r\n\r\n{BOB}:a comment\r\n{EVE}\r\n");
    Gateway::builder().file("users.htpasswd", users).start(route("a", backend, FILTER))
}

fn as_user(gateway: &Gateway, credentials: &str) -> Call {
    gateway
        .get("/a")
        .header("authorization", format!("Basic {}", BASE64_STANDARD.encode(credentials)))
}

#[test]
fn a_listed_user_becomes_the_consumer_and_its_password_goes_no_further() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    for (credentials, name) in
        [("ada:pa:ss wörd", "ada"), ("bob:secret", "bob"), ("eve:slow", "eve")]
    {
        as_user(&gateway, credentials).header("x-consumer", "root").send().assert_status(200);
        assert_eq!(backend.last().headers("x-consumer"), [name]);
        assert_eq!(backend.last().header("authorization"), None);
    }
    // The last is the password of the hash that unknown names are tried against.
    for credentials in ["ada:secret", "bob:", "Bob:secret", "bob", "", "nobody:slow"] {
        let refused = as_user(&gateway, credentials).send().assert_status(401);
        assert_eq!(
            refused.header("www-authenticate"),
            Some(r#"Basic realm="Restricted", charset="UTF-8""#)
        );
    }
    gateway.get("/a").send().assert_status(401);
    as_user(&gateway, "bob:secret").header("authorization", "Basic YTpi").send().assert_status(401);
    assert_eq!(backend.count(), 3);
}

#[test]
fn a_changed_file_ends_a_password_that_was_cached() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    as_user(&gateway, "bob:secret").send().assert_status(200);
    let changed = ADA.replace("ada:", "bob:");
    gateway.logs_after("reloaded", || gateway.folder.replace("users.htpasswd", changed));
    as_user(&gateway, "bob:secret").send().assert_status(401);
    as_user(&gateway, "bob:pa:ss wörd").send().assert_status(200);
}

#[test]
fn the_open_stream_of_a_user_who_is_removed_ends() {
    let backend = RawBackend::new();
    let gateway =
        Gateway::builder().file("users.htpasswd", BOB).start(route("a", &backend, FILTER));
    let (mut client, mut upstream) =
        (as_user(&gateway, "bob:secret").open(), backend.accept_request());
    upstream.send(
        "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n",
    );
    client.read_head().assert_status(200);
    gateway.folder.replace("users.htpasswd", ADA);
    client.wait_until_closed();
}

#[test]
fn a_guesser_is_refused_and_nobody_else() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let guesser = IpAddr::from([127, 0, 0, 9]);
    let guesses = (0..25).map(|it| as_user(&gateway, &format!("bob:guess-{it}")).by(guesser));
    let statuses = Vec::from_iter(in_parallel(guesses, 1).iter().map(|it| it.status()));
    assert!(
        statuses.contains(&429) && statuses.iter().all(|it| [401, 429].contains(it)),
        "{statuses:?}"
    );
    as_user(&gateway, "bob:secret").send().assert_status(200);
    as_user(&gateway, "ada:pa:ss wörd").by(guesser).send().assert_status(200);
}

#[test]
fn many_first_requests_of_one_user_all_pass() {
    let backend = Backend::echo();
    let gateway = start(&backend);
    let answers = in_parallel((0..40).map(|_| as_user(&gateway, "eve:slow")), 2);
    assert!(answers.iter().all(|it| it.status() == 200));
}

#[test]
fn a_line_that_cannot_be_used_is_named_and_not_shown() {
    for (users, cause) in [
        (format!("'{BOB}', '{SHA}'"), "line 2: expected a bcrypt or apr1 hash"),
        (format!("'{BOB}', '{BOB}'"), "line 2: an earlier line has the same name"),
        (format!("'{}'", EVE.replace("$10$", "$17$")), "cost must be from 4 to 14"),
        ("'users.htpasswd'".into(), "${file:users.htpasswd}"),
    ] {
        let filter = format!("{{ use = 'basic-auth', users = [{users}] }}");
        assert_contains(refusal(route("a", "http://127.0.0.1:1", &filter)), cause);
    }
    let folder = Gateway::builder().file("users.htpasswd", "ada:plain-password");
    let said = folder
        .write(route("a", "http://127.0.0.1:1", FILTER))
        .run(&["check"])
        .assert_code(1)
        .stderr;
    assert!(said.contains("line 1") && !said.contains("plain-password"), "{said}");
}
