//! Refuses the clients on a list, which a timer fetches whether or not there is traffic.

use std::collections::BTreeSet;
use std::net::IpAddr;

use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;

#[derive(serde::Deserialize)]
struct DenyList {
    source: Upstream,
    path: String,
    every: Duration,
}

#[filter]
impl Filter for DenyList {
    fn configure(list: Self) -> Result<Self> {
        // Without the list, everybody would pass.
        Timer::every(*list.every)
            .required()
            .start()
            .map_err(|error| Error::setting("every", error))?;
        Ok(list)
    }

    /// If this fails, the last list holds.
    fn on_timer(&self) -> Result<()> {
        let answer = self.source.send(Call::get(&self.path))?;
        if answer.status() != StatusCode::OK {
            return Err(format!("the list's source answered {}", answer.status()).into());
        }
        let mut new = BTreeSet::new();
        for (number, line) in answer.text().trim_start_matches('\u{feff}').lines().enumerate() {
            let address = line.split('#').next().unwrap_or_default().trim();
            if !address.is_empty() {
                new.insert(self.key(address.parse().context(format_args!("line {}", number + 1))?));
            }
        }
        let (store, mut after) = (Store::own(), None);
        loop {
            let mut page = store.keys(&self.prefix(), after.as_deref())?;
            page.iter().filter(|key| !new.remove(*key)).try_for_each(|key| store.delete(key))?;
            after = page.pop();
            if after.is_none() {
                return new.iter().try_for_each(|key| store.set(key, "", None));
            }
        }
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        Ok(match Store::own().get(&self.key(exchange.client_ip()))? {
            Some(_) => Reply::problem(exchange, StatusCode::FORBIDDEN, None)
                .with_reason("on the deny list")
                .into(),
            None => Verdict::Proceed,
        })
    }
}

impl DenyList {
    /// All filters of a plugin share its store.
    fn prefix(&self) -> String {
        format!("{}{} ", self.source.name(), self.path)
    }

    fn key(&self, address: IpAddr) -> String {
        format!("{}{}", self.prefix(), address.to_canonical())
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn nobody_passes_before_the_first_list_and_a_bad_list_changes_nothing() -> Result<()> {
        let host = Host::new();
        let publish = |text: &'static str| {
            host.upstream("lists", move |_| Ok(Reply::new(StatusCode::OK).with_text(text)))
        };
        publish("# bad\r\n192.0.2.1\r\n");
        let filter =
            host.configure::<DenyList>(json!({ "source": "lists", "path": "/", "every": "1m" }))?;
        let statuses = || {
            [1, 2].map(|host| {
                filter.run(Request::get("/").with_client_ip([192, 0, 2, host])).status()
            })
        };
        assert_eq!(statuses(), [503, 503]);

        filter.run_timer()?;
        assert_eq!(statuses(), [403, 200]);
        publish("<html>");
        assert!(filter.run_timer().is_err());
        assert_eq!(statuses(), [403, 200]);
        publish("192.0.2.2");
        filter.run_timer()?;
        assert_eq!(statuses(), [200, 403]);
        Ok(())
    }
}
