//! `buffer-body` and `buffer-json`: read a request's body before `on-request` runs. A hook that waits
//! for a slow client holds an instance, and the next request would have to start and configure another.

use http::header::CONTENT_TYPE;

use crate::exchange::Exchange;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Buffering {
    Json,
    Any,
}

pub(super) async fn buffer(exchange: &mut Exchange, which: Buffering, limit: usize) {
    let is_wanted = which == Buffering::Any
        || exchange.request.head.headers.get(CONTENT_TYPE).is_none_or(|declared| {
            let declared = String::from_utf8_lossy(declared.as_bytes()).to_ascii_lowercase();
            let essence = declared.split(';').next().unwrap_or_default().trim_end();
            essence.ends_with("/json") || essence.ends_with("+json")
        });
    if is_wanted && !exchange.facts.asks_for_websocket {
        let account = exchange.account().clone();
        // The body keeps a failure, and gives it to whoever reads it next.
        let _ = exchange.request.body.gather(limit, &account).await;
    }
}
