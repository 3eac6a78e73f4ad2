use std::io::{Read, Write};

use super::*;

const COMPRESS: &str = "{ use = 'compress' }";

fn text() -> String {
    String::from_iter((0..20_000).map(|number| format!("{{\"n\":{number},\"secret\":1}},")))
}

/// The backend's answer has the headers that the request's `X-Answer` lines spell as `name: value`.
fn start(filters: &str) -> (Backend, Gateway) {
    let backend = Backend::answering(|request| {
        let asked = request.headers("x-answer");
        let mut headers = Vec::from_iter(asked.iter().filter_map(|line| line.split_once(": ")));
        if !asked.iter().any(|line| line.starts_with("content-type")) {
            headers.push(("content-type", "application/json; charset=utf-8"));
        }
        let status = request.header("x-status").map_or(200, |status| status.parse().unwrap());
        response(
            status,
            &headers,
            if request.target() == "/api/short" { "[]".into() } else { format!("[{}0]", text()) },
        )
    });
    let gateway = Gateway::start(route("api", &backend, filters));
    (backend, gateway)
}

fn decoded(answer: &Message) -> String {
    let (body, mut text) = (&answer.body[..], String::new());
    let mut reader: Box<dyn Read> = match answer.header("content-encoding") {
        Some("gzip") => Box::new(flate2::read::GzDecoder::new(body)),
        Some("br") => Box::new(brotli::Decompressor::new(body, 4096)),
        Some("zstd") => Box::new(zstd::Decoder::new(body).unwrap()),
        _ => Box::new(body),
    };
    reader.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn the_clients_weights_choose_the_encoding() {
    let (_backend, gateway) = start(COMPRESS);

    for (accepted, chosen) in [
        ("gzip, deflate, br, zstd", Some("zstd")),
        ("gzip, br", Some("br")),
        ("br;q=0.5, gzip", Some("gzip")),
        ("*, zstd;q=0", Some("br")),
        ("gzip;q=0, deflate", None),
    ] {
        let answer = gateway.get("/api").header("Accept-Encoding", accepted).send();
        assert_eq!(
            (answer.header("content-encoding"), answer.header("vary")),
            (chosen, Some("Accept-Encoding"))
        );
        assert!(decoded(&answer) == format!("[{}0]", text()), "{accepted}");
        assert_eq!(answer.body.len() < text().len() / 4, chosen.is_some());
    }
}

#[test]
fn what_must_not_or_need_not_be_compressed_is_left_alone() {
    let (_backend, gateway) = start(COMPRESS);
    let get = |path| gateway.get(path).header("Accept-Encoding", "gzip");

    for call in [
        get("/api/short"),
        get("/api").header("X-Answer", "content-type: image/png"),
        get("/api").header("X-Answer", "content-type: text/event-stream"),
        get("/api").header("X-Answer", "cache-control: public, no-transform"),
        get("/api").header("Cache-Control", "no-transform"),
        get("/api").header("X-Status", "206"),
        get("/api").header("Sec-Fetch-Site", "cross-site").header("Cookie", "session=1"),
    ] {
        let answer = call.send();
        assert!(
            answer.header("content-encoding").is_none()
                && answer.header("content-length").is_some(),
            "{answer:?}"
        );
    }
    assert_eq!(
        get("/api").header("X-Answer", "content-encoding: br").send().header("content-encoding"),
        Some("br")
    );
}

#[test]
fn the_tag_becomes_weak_and_still_gets_a_304() {
    let (backend, gateway) = start(&format!("{COMPRESS}, {{ use = 'cache', ttl = '1h' }}"));
    let call = |method| {
        let lines = ["etag: \"1\"", "vary: Origin", "accept-ranges: bytes"];
        lines
            .iter()
            .fold(gateway.request(method, "/api"), |call, line| call.header("X-Answer", line))
    };

    for method in ["GET", "HEAD"] {
        let answer = call(method).header("Accept-Encoding", "gzip").send();
        assert_eq!(
            (answer.header("etag"), answer.header("content-encoding")),
            (Some("W/\"1\""), Some("gzip"))
        );
        assert_eq!(answer.headers("vary"), ["Origin", "Accept-Encoding"]);
        assert_eq!((answer.header("accept-ranges"), answer.header("content-length")), (None, None));
    }
    assert_eq!(call("GET").send().header("etag"), Some("\"1\""));
    let again = call("GET")
        .header("Accept-Encoding", "gzip")
        .header("If-None-Match", "W/\"1\"")
        .send()
        .assert_status(304);
    assert_eq!((again.header("etag"), again.headers("vary").len()), (Some("W/\"1\""), 2));
    assert_eq!(backend.count(), 1);
}

#[test]
fn it_comes_after_a_filter_that_edits_the_body_in_either_order() {
    let remove = "{ use = 'remove-json-fields', fields = 'secret' }";
    for filters in [format!("{COMPRESS}, {remove}"), format!("{remove}, {COMPRESS}")] {
        let (_backend, gateway) = start(&filters);

        let answer = gateway.get("/api").header("Accept-Encoding", "gzip").send();

        assert_eq!(answer.header("content-encoding"), Some("gzip"));
        assert!(decoded(&answer).starts_with(r#"[{"n":0},{"n":1}"#), "{filters}");
    }
}

#[test]
fn each_event_arrives_before_the_next_is_sent_and_a_break_is_no_clean_end() {
    let backend = RawBackend::new();
    let gateway =
        Gateway::start(route("api", &backend, "{ use = 'compress', types = 'text/event-stream' }"));
    let connection = H2Client::connect(gateway.address());
    for encoding in ["gzip", "br", "zstd"] {
        let mut client = connection.request("GET", "/api", &[("accept-encoding", encoding)]);
        let mut server = backend.accept_request();
        server.send("HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n");
        assert_eq!(client.read_head().header("content-encoding"), Some(encoding));
        let plain = tempfile::NamedTempFile::new().unwrap();
        let mut decoder: Box<dyn Write> = match encoding {
            "gzip" => Box::new(flate2::write::GzDecoder::new(plain.as_file())),
            "br" => Box::new(brotli::DecompressorWriter::new(plain.as_file(), 4096)),
            _ => Box::new(zstd::stream::write::Decoder::new(plain.as_file()).unwrap()),
        };

        for event in ["data: one\n\n", "data: two\n\n"] {
            server.send_chunk(event);
            while !std::fs::read_to_string(&plain).unwrap().ends_with(event) {
                decoder.write_all(&client.read_data().unwrap().unwrap()).unwrap();
                decoder.flush().unwrap();
            }
        }
        drop(server);
        assert!(client.read_data().is_err(), "{encoding}");
    }
}

#[test]
fn a_client_that_stops_reading_stops_the_upstream() {
    let backend = RawBackend::new();
    let gateway = Gateway::start(route("api", &backend, "{ use = 'compress', gzip-level = 1 }"));
    let _client = gateway.get("/api").header("Accept-Encoding", "gzip").open();
    let mut server = backend.accept_request();
    server
        .send("HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 1000000000\r\n\r\n");
    let noise = Vec::from_iter(std::iter::repeat_with(|| fastrand::u8(..)).take(1 << 20));

    let sent = std::sync::Arc::new(std::sync::atomic::AtomicUsize::new(0));
    let (mut sender, count) = (server.sender(), sent.clone());
    std::thread::spawn(move || {
        while sender.try_send(&noise).is_ok() {
            count.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
        }
    });

    let (mut last, mut unchanged) = (0, 0);
    eventually("the upstream is held back", || {
        let now = sent.load(std::sync::atomic::Ordering::Relaxed);
        unchanged = if std::mem::replace(&mut last, now) == now { unchanged + 1 } else { 0 };
        unchanged > 200
    });
    assert!(last < 64, "{last} MiB");
}

#[test]
fn mistakes_are_refused() {
    for (setting, part) in [
        ("encodings = 'deflate'", "gzip"),
        ("gzip-level = 10", "from 1 to 9"),
        ("types = 'json'", "a media type"),
    ] {
        let routes =
            route("api", "http://127.0.0.1:1", &format!("{{ use = 'compress', {setting} }}"));
        assert_refused(Gateway::builder(), routes, part);
    }
}
