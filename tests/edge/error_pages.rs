use super::*;

const PAGES: &str = r#"
[[error-pages]]
statuses = [401, 418, "5xx"]
html = "${file:error.html}"
[[error-pages]]
html = "<p>other</p>"
[[routes]]
id = "teapot"
match = { path = "/teapot" }
respond = { status = 418 }
"#;

fn start(backend: &Backend, dead: &Port) -> Gateway {
    let routes =
        route("guarded", backend, API_KEY) + &route("open", backend, "") + &route("dead", dead, "");
    let page = "<style>p { color: red }</style><p>{status} {title} {request-id}</p>";
    Gateway::builder().file("error.html", page).start(format!("{PAGES}{routes}"))
}

#[test]
fn browsers_get_the_page_for_the_gateways_and_the_filters_answers() {
    let (backend, dead) = (Backend::answering(|_| response(503, &[], "its own")), Port::reserve());
    let gateway = start(&backend, &dead);
    let browse = |path| gateway.get(path).header("Accept", BROWSER).send();

    let refusal = browse("/guarded").assert_status(401);
    assert_eq!(refusal.header("content-type"), Some("text/html; charset=utf-8"));
    assert_eq!(
        (refusal.header("www-authenticate"), refusal.header("vary")),
        (Some("ApiKey"), Some("Accept"))
    );
    let failure = browse("/dead").assert_status(502);
    let id = gateway.log.wait_for("request failed")["request_id"].as_str().unwrap().to_owned();
    assert_eq!(
        failure.text(),
        format!("<style>p {{ color: red }}</style><p>502 Bad Gateway {id}</p>")
    );
    assert_contains(browse("/teapot").text(), "418 I&#x27;m a teapot");
    assert_eq!(browse("/%3Cscript%3E").assert_status(404).text(), "<p>other</p>");
    assert_eq!(browse("/open").text(), "its own");
}

#[test]
fn other_clients_keep_problem_json() {
    let (backend, dead) = (Backend::echo(), Port::reserve());
    let gateway = start(&backend, &dead);

    for accepted in ["*/*", "application/json", "application/json, text/html", "text/html;q=0"] {
        gateway.get("/dead").header("Accept", accepted).send().assert_problem(502);
    }
}

#[test]
fn mistakes_are_refused() {
    let routes = route("api", "http://127.0.0.1:1", "");
    for (keys, part) in [
        ("statuses = 302\nhtml = '<p>'", "from 400 to 599"),
        ("html = 'error.html'", "${file:error.html}"),
    ] {
        assert_refused(Gateway::builder(), format!("{routes}[[error-pages]]\n{keys}"), part);
    }
}
