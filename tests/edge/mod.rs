//! What lets the gateway stand at the edge alone.

mod acme;
mod compress;
mod error_pages;
mod files;
mod listeners;
mod mirror;
mod proxy_protocol;
mod sticky;
mod upgrade;

use crate::support::*;

const ANY_PORT: &str = "address = '127.0.0.1:0'";
const BROWSER: &str = "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8";
const API_KEY: &str =
    "{ use = 'api-key', keys = [{ name = 'shop', key = 'the-key-of-the-shop' }] }";

#[track_caller]
fn assert_refused(builder: Builder, config: impl AsRef<str>, part: &str) {
    assert_contains(builder.write(config).run(&["check"]).assert_code(1).stderr, part);
}
