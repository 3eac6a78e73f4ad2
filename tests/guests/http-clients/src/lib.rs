//! Calls the URL in the header `x-url` as the request's path says, and answers with what came of that.

use std::cell::RefCell;

use gatewright_sdk::prelude::*;
use wstd::http::{Body, Client, Request};

#[derive(serde::Deserialize)]
struct HttpClients {
    /// A URL to call in `configure`.
    at_load: Option<String>,
}

thread_local! {
    static KEPT: RefCell<Vec<waki::Response>> = const { RefCell::new(Vec::new()) };
}

#[filter]
impl Filter for HttpClients {
    fn configure(clients: Self) -> Result<Self> {
        clients.at_load.iter().try_for_each(|url| waki::Client::new().get(url).send().map(drop))?;
        Ok(clients)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let url = exchange.request().header("x-url").unwrap_or_default();
        let text = call(&exchange.path(), &url, exchange)
            .unwrap_or_else(|error| format!("error: {error}"));
        Ok(Reply::new(StatusCode::OK).with_text(text).into())
    }
}

fn call(how: &str, url: &str, exchange: &Exchange) -> Result<String> {
    let (waki, body) = (waki::Client::new(), exchange.request().body()?);
    Ok(match how {
        "/waki" => {
            let answer = waki.post(url).body(body).send()?;
            format!("{} {}", answer.status_code(), String::from_utf8(answer.body()?)?)
        }
        "/wstd" => wstd::runtime::block_on(async {
            let mut answer = Client::new().send(Request::post(url).body(Body::from(body))?).await?;
            let status = answer.status().as_u16();
            Ok::<_, Error>(format!("{status} {}", answer.body_mut().str_contents().await?))
        })?,
        "/forged" => waki.get(url).header("x-user-id", "ada").send()?.status_code().to_string(),
        "/count" => {
            let (answer, mut length) = (waki.get(url).send()?, 0);
            while let Some(chunk) = answer.chunk(1 << 16)? {
                length += chunk.len();
            }
            length.to_string()
        }
        // Keeps the response beyond this hook.
        "/keep" => KEPT
            .with_borrow_mut(|kept| waki.get(url).send().map(|it| kept.push(it)))
            .map(|()| "kept")?
            .into(),
        "/keep-many" => {
            let answers = (0..20).map_while(|_| waki.get(url).send().ok());
            Vec::from_iter(answers).len().to_string()
        }
        "/read-kept" => {
            String::from_utf8(KEPT.with_borrow_mut(Vec::pop).context("none is kept")?.body()?)?
        }
        _ => return Err("there is no such call".into()),
    })
}
