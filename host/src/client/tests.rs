use super::test_server::{TestResponse, TestServer};
use super::*;

const LIMITS: Limits = Limits { time: Duration::from_secs(30), bytes: 100 };

async fn get(client: &Client, server: &TestServer, path: &str) -> Result<u32, String> {
    client.get_json(&format!("{}{path}", server.base).parse().unwrap(), LIMITS).await
}

#[tokio::test]
async fn redirects_may_lead_to_https_but_not_away_from_it() {
    let (plain, (secure, ca)) = (TestServer::http().await, TestServer::https().await);
    let client = Client::new(Some(ca.path())).unwrap();
    secure.answer("/n", TestResponse::Body("7".into()));
    plain.answer("/up", TestResponse::Redirect(format!("{}/n", secure.base)));
    secure.answer("/down", TestResponse::Redirect(format!("{}/n", plain.base)));
    assert_eq!(get(&client, &plain, "/up").await, Ok(7));
    assert!(get(&client, &secure, "/down").await.unwrap_err().contains("from https to http"));
    assert_eq!(plain.requests("/n"), 0);
}

#[tokio::test]
async fn a_bad_answer_is_an_error_that_says_what_is_wrong_and_does_not_quote_it() {
    let (server, client) = (TestServer::http().await, Client::new(None).unwrap());
    for (answer, cause) in [
        (TestResponse::Status(503), "503 Service Unavailable"),
        (TestResponse::Body("<html>".into()), "not the expected JSON"),
        (TestResponse::Body("\"hidden\"".into()), "not the expected JSON"),
        (TestResponse::Body(" ".repeat(101)), "larger than 100 bytes"),
        (TestResponse::Redirect("/n".into()), "more than 5 redirects"),
    ] {
        server.answer("/n", answer);
        let error = get(&client, &server, "/n").await.unwrap_err();
        assert!(error.contains(cause) && !error.contains("hidden"), "{error}");
    }
}

#[tokio::test]
async fn a_silent_server_times_out_and_the_error_hides_the_urls_secrets() {
    let server = TestServer::http().await;
    server.answer("/n", TestResponse::Never);
    let url = format!("{}/n?key=hidden", server.base.replace("//", "//user:hidden@"));
    let limits = Limits { time: Duration::from_millis(50), ..LIMITS };
    let result = Client::new(None).unwrap().get_json::<u32>(&url.parse().unwrap(), limits).await;
    assert_eq!(result, Err(format!("GET {}/n: no answer within 50ms", server.base)));
}
