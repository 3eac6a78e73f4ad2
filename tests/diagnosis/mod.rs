//! What explains a request, a filter's failure, or a change before it ships.

mod access_line;
mod capture;
mod cases;
mod diff;
mod why;

use std::process::Command;

use crate::admin::address_of;
use crate::support::*;

const LOGGING: &str = "[defaults]\nfilters = [{ use = \"logging\" }]\n";
const KEY: &str = "key-of-the-shop-0123456789";
const KEYED: &str =
    r#"{ use = "api-key", keys = [{ name = "shop", key = "key-of-the-shop-0123456789" }] }"#;

/// A command that talks to this gateway's admin listener.
fn remote(gateway: &Gateway, arguments: &[&str]) -> Command {
    let mut command = gateway.folder.command(arguments);
    command.args(["--url", &format!("http://{}", address_of(gateway))]);
    command
}

/// Runs it until it succeeds, since a client may have its answer before the request has ended.
#[track_caller]
fn once_kept(gateway: &Gateway, arguments: &[&str]) -> String {
    let mut stdout = String::new();
    eventually("the request is kept", || {
        let outcome = Outcome::of(&mut remote(gateway, arguments));
        stdout = outcome.stdout;
        outcome.code == Some(0)
    });
    stdout
}
