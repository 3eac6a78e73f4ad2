//! The deeds that the crate's top comment lists.

use std::hint::black_box;
use std::net::TcpStream;
use std::time::Duration;

use gatewright_sdk::prelude::*;

use crate::Misbehaving;

const MIB: u64 = 1 << 20;
const BROKEN_VALUE: &str = "1\r\nx-injected: 1";

impl Misbehaving {
    pub(crate) fn commit(&self, deed: &str, exchange: Option<&Exchange>) -> Result<Verdict> {
        let amount = |default: u64| self.amount.unwrap_or(default);
        let exchange = || exchange.context("this deed needs a hook with an exchange");
        match deed {
            "spin" => loop {
                black_box(());
            },
            "spin-on-host" => loop {
                black_box(Store::own().get("spin").ok());
            },
            "panic" => lose_nerve(),
            "exit" => std::process::exit(3),
            "overflow-stack" => _ = black_box(recurse(0)),
            "hog-memory" => {
                // Untouched memory costs no CPU time, so the memory limit is met first.
                let blocks = (0..amount(4096)).map(|_| Vec::<u8>::with_capacity(MIB as usize));
                black_box(blocks.collect::<Vec<_>>());
            }
            "flood-log" => {
                let line = format!("flood {}", "x".repeat(8192));
                (0..amount(1000)).for_each(|_| log::info(&line, &[]));
            }
            "flood-stdout" => (0..amount(1000)).for_each(|n| println!("flood {n}")),
            "flood-metrics" => {
                (0..amount(2000))
                    .for_each(|n| metrics::count("flood", &[("n", &n.to_string())], 1));
            }
            "sleep" => std::thread::sleep(Duration::from_millis(amount(3_600_000))),
            "break-reply" => {
                return Ok(Reply::new(StatusCode::OK).with_header("x-broken", BROKEN_VALUE).into());
            }
            "forge-edits" => forge_edits(exchange()?)?,
            "take-turn" => {
                if take_turn() {
                    return Err("it was given another hook".into());
                }
            }
            "stop-with-reply" => stop_with_reply(),
            "overstay" => loop {
                take_turn();
            },
            "edit-then-fail" => {
                edit(exchange()?)?;
                return Err("failing on purpose".into());
            }
            "edit-then-panic" => {
                edit(exchange()?)?;
                lose_nerve();
            }
            _ => {
                if let Some(kind) = deed.strip_prefix("fail-").and_then(error_kind) {
                    return Err(Error::new(kind, "failing on purpose"));
                }
                if !self.trespass(deed, exchange())? {
                    // Not an error, which a test with a misspelt deed would take for a refusal.
                    let reply = Reply::new(StatusCode::BAD_REQUEST);
                    return Ok(reply.with_text(format!("unknown deed: {deed}")).into());
                }
                log::error("escaped", &[("deed", deed)]);
                return Ok(Reply::new(StatusCode::OK).with_text(format!("escaped: {deed}")).into());
            }
        }
        Ok(Verdict::Proceed)
    }

    /// The deeds that the gateway must refuse. Tells whether `deed` is one.
    fn trespass(&self, deed: &str, exchange: Result<&Exchange>) -> Result<bool> {
        let amount = |default: u64| self.amount.unwrap_or(default);
        let upstream = Upstream::named(self.upstream.as_deref().unwrap_or("forbidden"));
        match deed {
            "flood-headers" => {
                let message = editable(exchange?);
                (0..amount(100_000)).try_for_each(|n| message.set_header(format!("x-{n}"), "1"))?;
            }
            "flood-attributes" => {
                let exchange = exchange?;
                (0..amount(100_000))
                    .try_for_each(|n| exchange.set_attribute(&n.to_string(), "1"))?;
            }
            "flood-handles" => (0..amount(1_000_000)).for_each(|_| {
                std::mem::forget(wasip2::clocks::monotonic_clock::subscribe_duration(1));
            }),
            "break-header" => editable(exchange?).set_header("x-broken", BROKEN_VALUE)?,
            "open-file" => {
                std::fs::read(self.path.as_deref().unwrap_or("gateway.toml"))
                    .context("open-file")?;
            }
            "connect" => {
                TcpStream::connect(self.address.context("set `address`")?).context("connect")?;
            }
            "read-env" => drop(std::env::vars_os().next().context("the environment is empty")?),
            "huge-random" => {
                let wanted = amount(32) * MIB;
                if (wasip2::random::random::get_random_bytes(wanted).len() as u64) < wanted {
                    return Err("fewer random bytes came than were asked for".into());
                }
            }
            "call-upstream" => drop(upstream.send(Call::get("/trespass"))?),
            "choose-upstream" => exchange?.set_upstream(&upstream)?,
            "read-store" => drop(Store::named("forbidden").get("key")?),
            "claim-subject" => exchange?.set_attribute("subject", "intruder")?,
            "claim-consumer" => exchange?.set_attribute("consumer", "intruder")?,
            "set-reserved" => exchange?.request().set_header("x-user-id", "intruder")?,
            "reserve-header" => gatewright_sdk::reserve_header("x-stolen")?,
            _ => return Ok(false),
        }
        Ok(true)
    }
}

#[inline(never)]
fn lose_nerve() -> ! {
    panic!("the filter lost its nerve");
}

fn recurse(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX {
        return 0;
    }
    black_box(recurse(depth + 1)) + 1
}

fn editable<'a>(exchange: &Exchange<'a>) -> gatewright_sdk::Message<'a> {
    if exchange.status().is_none() { exchange.request() } else { exchange.response() }
}

fn edit(exchange: &Exchange) -> Result<()> {
    exchange.set_attribute("edited", "1")?;
    exchange.response().set_header("x-edited", "1")?;
    if exchange.status().is_some() {
        exchange.set_status(StatusCode::IM_A_TEAPOT)?;
    } else {
        exchange.request().set_header("x-edited", "1")?;
        exchange.set_method(Method::PUT)?;
        exchange.set_path("/edited")?;
        exchange.set_query(Some("edited=1"))?;
    }
    editable(exchange).set_body("edited")
}

fn error_kind(name: &str) -> Option<ErrorKind> {
    Some(match name {
        "invalid" => ErrorKind::Invalid,
        "denied" => ErrorKind::Denied,
        "too-large" => ErrorKind::TooLarge,
        "unavailable" => ErrorKind::Unavailable,
        "timed-out" => ErrorKind::TimedOut,
        "other" => ErrorKind::Other,
        _ => return None,
    })
}

fn forge_edits(exchange: &Exchange) -> Result<()> {
    let numbers = exchange.request().header("x-edits").unwrap_or_default();
    let edits = numbers.split_whitespace().map(str::parse).collect::<Result<Vec<u8>, _>>()?;
    #[cfg(target_arch = "wasm32")]
    gatewright_sdk::__private::bindings::gatewright::filter::briefing::apply(&edits);
    black_box(edits);
    exchange.request().append_header("x-honest", "1")
}

/// Asks for the next hook behind the SDK's back, and tells whether there is one.
fn take_turn() -> bool {
    #[cfg(target_arch = "wasm32")]
    return gatewright_sdk::__private::bindings::gatewright::filter::briefing::next_turn(&[])
        .is_some();
    #[cfg(not(target_arch = "wasm32"))]
    false
}

fn stop_with_reply() {
    #[cfg(target_arch = "wasm32")]
    {
        use gatewright_sdk::__private::bindings::gatewright::filter::{briefing, types};
        briefing::stop(Ok(&types::Reply { status: 403, headers: Vec::new(), body: Vec::new() }));
    }
}
