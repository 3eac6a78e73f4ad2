//! Keeps an event for each request in the durable store, and sends them to a collector in batches: on a
//! timer, and when the gateway stops. What could not be sent is still there after a restart.

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;
use serde_json::json;

const STORE: Store = Store::durable();
/// Well within `limits.body`.
const BATCH_BYTES: usize = 256 << 10;

#[derive(serde::Deserialize)]
struct Audit {
    collector: Upstream,
    every: Duration,
}

#[filter]
impl Filter for Audit {
    fn configure(audit: Self) -> Result<Self> {
        Timer::every(*audit.every).start().map_err(|error| Error::setting("every", error))?;
        Ok(audit)
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        let (caller, id) = (exchange.caller(), exchange.property("request.id").unwrap_or_default());
        let ms = gatewright_sdk::now().duration_since(std::time::UNIX_EPOCH)?.as_millis();
        let event = json!({
            "id": id,
            "time_ms": u64::try_from(ms)?,
            "consumer": caller.consumer,
            "issuer": caller.issuer,
            "subject": caller.subject,
            "method": exchange.property("request.method"),
            "path": exchange.property("request.path"),
            "status": exchange.status().map(|status| status.as_u16()),
            "reason": exchange.property("request.reason"),
        });
        STORE.set(&format!("{}{ms:014} {id}", self.prefix()), format!("{event}\n"), None)
    }

    fn on_timer(&self) -> Result<()> {
        self.flush()
    }

    fn on_shutdown(&self) -> Result<()> {
        self.flush()
    }
}

impl Audit {
    fn prefix(&self) -> String {
        format!("{} ", self.collector.name())
    }

    fn flush(&self) -> Result<()> {
        // With Redis, all gateways share the store, and only one may send from it at a time.
        if !Leases::new(1).take(&self.prefix())? {
            return Ok(());
        }
        loop {
            let (mut keys, mut batch) = (Vec::new(), Vec::new());
            for key in STORE.keys(&self.prefix(), None)? {
                batch.extend(STORE.get(&key)?.unwrap_or_default());
                keys.push(key);
                if batch.len() >= BATCH_BYTES {
                    break;
                }
            }
            if keys.is_empty() {
                return Ok(());
            }
            let call = Call::post("/events").with_header("content-type", "application/x-ndjson");
            let status = self.collector.send(call.with_body(batch))?.status();
            if !status.is_success() {
                return Err(format!("the collector answered {status}").into());
            }
            keys.iter().try_for_each(|key| STORE.delete(key))?;
        }
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request};

    use super::*;

    #[test]
    fn an_event_is_kept_until_the_collector_has_taken_it() -> Result<()> {
        let host = Host::new();
        host.upstream("log", |_| Ok(Reply::new(StatusCode::BAD_GATEWAY)));
        let filter = host.configure::<Audit>(json!({ "collector": "log", "every": "1m" }))?;
        filter.run(Request::get("/orders").with_claims(json!({ "sub": "ada" })));
        assert!(filter.run_timer().is_err());

        host.upstream("log", |_| Ok(Reply::new(StatusCode::OK))).hold_leases("log ", 1);
        filter.run_timer()?;
        assert!(host.calls("log").is_empty());
        host.hold_leases("log ", 0);
        filter.shut_down()?;
        filter.shut_down()?;

        let [call] = &host.calls("log")[..] else { panic!("one batch was expected") };
        assert!(call.text().contains(r#""subject":"ada""#));
        Ok(())
    }
}
