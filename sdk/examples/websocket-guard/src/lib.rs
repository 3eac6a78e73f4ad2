//! Checks the text messages of a WebSocket, and closes it when the token that opened it expires.

use std::time::{Duration, UNIX_EPOCH};

use gatewright_sdk::prelude::*;
use gatewright_sdk::websocket::{Action, Message};

const POLICY_VIOLATION: u16 = 1008;

#[derive(Default, serde::Deserialize)]
#[serde(default)]
struct WebsocketGuard {
    close_on: Vec<String>,
    drop: Vec<String>,
    mask: Vec<String>,
}

#[filter]
impl Filter for WebsocketGuard {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let expiry = exchange.claims()?.map(|claims| claims.json_at::<f64>("/exp")).transpose()?;
        if let Some(expiry) = expiry.flatten() {
            let now = gatewright_sdk::now().duration_since(UNIX_EPOCH)?.as_secs_f64();
            exchange.end_streams_after(Duration::try_from_secs_f64((expiry - now).max(0.0))?)?;
        }
        Ok(Verdict::Proceed)
    }

    fn on_message(&self, _: &Exchange, sender: Side, message: Message) -> Result<Action> {
        // A service may read a binary message as text too.
        let text = || String::from_utf8_lossy(message.as_bytes());
        let has_any = |words: &[String]| words.iter().any(|word| text().contains(word));
        Ok(match (sender, &message) {
            (Side::Request, _) if has_any(&self.close_on) => {
                Action::Close(POLICY_VIOLATION, "not allowed".into())
            }
            (Side::Request, _) if has_any(&self.drop) => Action::Drop,
            (Side::Response, Message::Text(text)) if has_any(&self.mask) => {
                let masked =
                    self.mask.iter().fold(text.clone(), |text, word| text.replace(word, "***"));
                Action::Replace(Message::Text(masked))
            }
            _ => Action::Pass,
        })
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn messages_are_dropped_masked_or_end_the_socket() -> Result<()> {
        let settings = json!({ "close-on": "shutdown", "drop": "spam", "mask": "secret" });
        let sent = [
            (Side::Request, "spam"),
            (Side::Response, "a secret"),
            (Side::Request, "shutdown"),
            (Side::Request, "late"),
        ];
        let socket = sent
            .into_iter()
            .fold(Request::websocket("/"), |it, (sender, text)| it.with_message(sender, text));

        let outcome = Host::new().configure::<WebsocketGuard>(settings)?.run(socket);

        assert_eq!(outcome.messages(), [(Side::Response, "a ***".into())]);
        assert_eq!(outcome.closed_with(), Some((1008, "not allowed")));
        Ok(())
    }

    #[test]
    fn the_socket_ends_with_its_token() -> Result<()> {
        let host = Host::new();
        let expiry = host.now().duration_since(UNIX_EPOCH)?.as_secs() + 60;
        let socket = Request::websocket("/").with_claims(json!({ "sub": "ada", "exp": expiry }));
        let socket = socket.with_message(Side::Request, "early").with_message_after(
            Duration::from_secs(60),
            Side::Request,
            "late",
        );

        let outcome = host.configure::<WebsocketGuard>(json!({}))?.run(socket);

        assert_eq!((outcome.messages().len(), outcome.closed_with()), (1, Some((1008, ""))));
        Ok(())
    }
}
