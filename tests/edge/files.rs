use std::os::unix::fs::symlink;

use super::*;

fn site() -> Builder {
    Gateway::builder()
        .file("dist/index.html", "home")
        .file("dist/app.js", "0123456789")
        .file("dist/docs/index.html", "docs")
        .file("dist/grüße eins.txt", "greetings")
        .file("dist/private/report.txt", "the secret")
        .file("dist/.env", "the secret")
        .file("dist/.git/config", "the secret")
        .file("outside.txt", "the secret")
}

fn serving(keys: &str) -> String {
    format!(
        "[[routes]]\nid = 'site'\nmatch = {{ path = '/**' }}\nfiles = {{ root = 'dist'{keys} }}\n"
    )
}

fn large() -> Vec<u8> {
    Vec::from_iter((0..3_000_000_u32).map(|number| (number % 251) as u8))
}

#[test]
fn files_get_their_type_and_folders_their_index() {
    let gateway = site().file("dist/big.bin", large()).start(serving(", max-age = '1h'"));

    for (path, text, media_type, freshness) in [
        ("/", "home", "text/html; charset=utf-8", "no-cache"),
        ("/docs/", "docs", "text/html; charset=utf-8", "no-cache"),
        ("/app.js?v=1", "0123456789", "text/javascript; charset=utf-8", "max-age=3600"),
        ("/gr%C3%BC%C3%9Fe%20eins.txt", "greetings", "text/plain; charset=utf-8", "max-age=3600"),
    ] {
        let answer = gateway.get(path).send().assert_status(200);
        assert_eq!(
            (answer.text(), answer.header("content-type"), answer.header("cache-control")),
            (text, Some(media_type), Some(freshness))
        );
    }
    assert!(gateway.get("/big.bin").send().body == large());
    assert!(H2Client::connect(gateway.address()).get("/big.bin").read_message().body == large());
    assert_eq!(
        gateway.request("HEAD", "/big.bin").send().header("content-length"),
        Some("3000000")
    );
    assert_eq!(
        gateway.get("/docs?a=1").send().assert_status(301).header("location"),
        Some("./docs/?a=1")
    );
    assert_eq!(
        gateway.post("/app.js").send().assert_status(405).header("allow"),
        Some("GET, HEAD")
    );
    for missing in ["/nothing", "/private/", "/app.js/", &format!("/{}", "a".repeat(300))] {
        gateway.get(missing).send().assert_problem(404);
    }
}

#[test]
fn validators_and_ranges_are_heeded() {
    let gateway = site().file("dist/big.bin", large()).start(serving(""));
    let first = gateway.get("/app.js").send();
    let (tag, time) = (first.header("etag").unwrap(), first.header("last-modified").unwrap());
    let with = |name, value| gateway.get("/app.js").header(name, value);

    for (call, status, text) in [
        (with("If-None-Match", tag), 304, ""),
        (with("If-Modified-Since", time), 304, ""),
        (with("If-None-Match", "\"other\"").header("If-Modified-Since", time), 200, "0123456789"),
        (with("If-Match", "\"other\""), 412, ""),
        (with("Range", "bytes=2-4"), 206, "234"),
        (with("Range", "bytes=-2").header("If-Range", tag), 206, "89"),
        (with("Range", "bytes=7-99"), 206, "789"),
        (with("Range", "bytes=2-4").header("If-Range", "\"other\""), 200, "0123456789"),
        (with("Range", "bytes=0-1,4-5"), 200, "0123456789"),
        (with("Range", "bytes=10-"), 416, ""),
    ] {
        assert_eq!(call.send().assert_status(status).text(), text);
    }
    let part = gateway.get("/big.bin").header("Range", "bytes=1000000-1999999").send();
    assert_eq!(part.header("content-range"), Some("bytes 1000000-1999999/3000000"));
    assert!(part.body == large()[1_000_000..2_000_000]);
    gateway.folder.write("dist/app.js", "9876543210");
    with("If-None-Match", tag).send().assert_status(200);
}

#[test]
fn a_precompressed_copy_goes_to_those_who_take_it() {
    let gateway =
        site().file("dist/app.js.br", "in br").file("dist/app.js.gz", "in gzip").start(serving(""));

    let answers = ["gzip, br, zstd", "gzip, br;q=0.1", "zstd"]
        .map(|it| gateway.get("/app.js").header("Accept-Encoding", it).send());

    assert_eq!(answers.each_ref().map(Message::text), ["in br", "in gzip", "0123456789"]);
    assert_eq!(
        answers.each_ref().map(|it| it.header("content-encoding")),
        [Some("br"), Some("gzip"), None]
    );
    assert_ne!(answers[0].header("etag"), answers[1].header("etag"));
    for answer in answers {
        assert_eq!(
            (answer.header("vary"), answer.header("content-type")),
            (Some("Accept-Encoding"), Some("text/javascript; charset=utf-8"))
        );
    }
}

#[test]
fn pages_fall_back_and_missing_assets_do_not() {
    let routes = serving(", fallback = 'index.html'").replace("'/**'", "'/shop/**'")
        + "filters = [{ use = 'strip-prefix', parts = 1 }]";
    let gateway = site().start(routes);

    assert_eq!(gateway.get("/shop/orders/7").send().text(), "home");
    assert_eq!(gateway.get("/shop/users/ann.org").header("Accept", BROWSER).send().text(), "home");
    gateway.get("/shop/old.js").header("Accept", "*/*").send().assert_problem(404);
    gateway.get("/shop/.env").header("Accept", BROWSER).send().assert_problem(404);
    assert_eq!(gateway.get("/shop").send().header("location"), Some("./shop/"));
}

#[test]
fn no_spelling_or_link_reaches_a_dot_file_the_outside_or_a_guarded_file() {
    let guarded = serving("").replace("site", "private").replace("'/**'", "'/private/**'")
        + &format!("filters = [{API_KEY}]\n");
    let gateway = site()
        .prepare(|folder| {
            let links = [
                ("../outside.txt", "up.txt"),
                ("..", "parent"),
                (".env", "env.txt"),
                (".git", "repo"),
                ("loop", "loop"),
                ("app.js", "alias.js"),
                ("../outside.txt", "app.js.gz"),
            ];
            links
                .iter()
                .for_each(|(to, name)| symlink(to, folder.path("dist").join(name)).unwrap());
            symlink(folder.path("outside.txt"), folder.path("dist/absolute.txt")).unwrap();
            Outcome::of(std::process::Command::new("mkfifo").arg(folder.path("dist/pipe")))
                .assert_code(0);
        })
        .start(guarded + &serving(""));

    let paths = "/.env /%2eenv /%2Eenv /.git/config /docs/../.env /docs/%2e%2e/.env /../outside.txt /%2e%2e/outside.txt \
        /..%2foutside.txt /%2e%2e%2foutside.txt /..%5coutside.txt /..;/outside.txt /%252e%252e/outside.txt /%c0%ae%c0%ae/outside.txt \
        /app.js%00 /up.txt /absolute.txt /parent/outside.txt /parent/gateway.toml /env.txt /repo/config /loop /pipe \
        /private/report.txt /private%2Freport.txt //private/report.txt /private;a/report.txt /%70rivate/report.txt \
        /docs/../private/report.txt /Private/report.txt";
    let outside = gateway.folder.path("outside.txt").display().to_string();
    for path in paths
        .split_whitespace()
        .map(String::from)
        .chain([format!("/{outside}"), format!("/{}", outside.replace('/', "%2F"))])
    {
        let answer = gateway.get(&path).send();
        assert!(
            [400, 401, 404].contains(&answer.status()) && !answer.mentions("the secret"),
            "{path}: {answer:?}"
        );
    }
    for path in ["/alias.js", "/app.js"] {
        assert_eq!(gateway.get(path).header("Accept-Encoding", "gzip").send().text(), "0123456789");
    }
    let own = gateway.get("/private/report.txt").header("ApiKey", "the-key-of-the-shop").send();
    assert_eq!(
        (own.text(), own.header("cache-control")),
        ("the secret", Some("private, no-cache"))
    );
}

#[test]
fn a_switched_link_and_a_kubernetes_volume_are_followed() {
    let gateway = Gateway::builder()
        .file("one/index.html", "one")
        .file("two/..2027_01/index.html", "two")
        .prepare(|folder| {
            let links = [
                ("one", "dist"),
                ("two", "next"),
                ("..2027_01", "two/..data"),
                ("..data/index.html", "two/index.html"),
            ];
            links.iter().for_each(|(to, name)| symlink(to, folder.path(name)).unwrap());
        })
        .start(serving(""));
    assert_eq!(gateway.get("/").send().text(), "one");

    std::fs::rename(gateway.folder.path("next"), gateway.folder.path("dist")).unwrap();

    assert_eq!(gateway.get("/").send().text(), "two");
    gateway.get("/..data/index.html").send().assert_problem(404);
}

#[test]
fn a_file_that_shrinks_on_its_way_does_not_end_cleanly() {
    let gateway = site().start(serving(""));
    let file = std::fs::File::create(gateway.folder.path("dist/huge.bin")).unwrap();
    file.set_len(1 << 30).unwrap();
    let client = H2Client::connect(gateway.address());
    let mut stream = client.get("/huge.bin");
    stream.read_head().assert_status(200);

    file.set_len(0).unwrap();

    assert!(
        std::iter::repeat_with(|| stream.read_data())
            .find(|it| !matches!(it, Ok(Some(_))))
            .unwrap()
            .is_err()
    );
}

#[test]
fn a_root_that_is_missing_or_holds_secrets_is_refused() {
    assert_refused(Gateway::builder(), serving(""), "is not a folder");
    assert_refused(site(), serving("").replace("'dist'", "'.'"), "holds the configuration");
    assert_refused(site().server("data-dir = 'dist/data'"), serving(""), "holds the data folder");
    assert_refused(site(), serving(", fallback = '../outside.txt'"), "expected a file in `root`");
    assert_contains(
        site().write(serving("")).run(&["explain", "GET", "/a.js"]).stdout,
        "in the folder dist as /a.js",
    );
}
