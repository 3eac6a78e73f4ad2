//! What a filter can do beyond editing a request and its response, shown with the guest `tasks`.

mod attempts;
mod callers;
mod calls;
mod files;
mod forwarding;
mod messages;
mod misbehaving;
mod state;
mod streams;
mod timers;

use std::fmt::Display;

use crate::support::*;

const TASKS: &str = r#"{ use = "tasks" }"#;

/// The filter with a script for each of these hooks.
fn tasks(scripts: &[(&str, &str)]) -> String {
    let settings = scripts.iter().map(|(hook, steps)| format!(", {hook} = '{steps}'"));
    format!("{{ use = 'tasks'{} }}", String::from_iter(settings))
}

fn upstream(name: &str, endpoint: impl Display) -> String {
    format!("[upstreams.{name}]\nendpoints = \"{endpoint}\"\n")
}

fn with_tasks(lines: &str) -> Builder {
    Gateway::builder().guest("tasks", lines)
}

/// The results of each run of `hook`, once there are `count`.
fn runs(gateway: &Gateway, hook: &str, count: usize) -> Vec<String> {
    let so_far = || {
        let lines = gateway.log.lines("ran").into_iter().filter(|line| line["hook"] == hook);
        Vec::from_iter(lines.map(|line| line["results"].as_str().unwrap().to_owned()))
    };
    eventually(&format!("{hook} has run {count} times"), || so_far().len() >= count);
    so_far()
}

/// Sends `call` with a script for `hook`, and gives that script's results.
fn run_on(gateway: &Gateway, call: Call, hook: &str, steps: &str) -> String {
    let before = runs(gateway, hook, 0).len();
    call.header(&format!("x-{hook}"), steps).send();
    runs(gateway, hook, before + 1).swap_remove(before)
}

fn run(gateway: &Gateway, hook: &str, steps: &str) -> String {
    run_on(gateway, gateway.get("/api"), hook, steps)
}

/// Swaps in a copy that differs by a custom section, as a new build would.
fn swap(gateway: &Gateway) {
    let other = [guest("tasks"), b"\0\x05\x04swap"].concat();
    gateway.logs_after("reloaded", || gateway.folder.replace("tasks.wasm", other));
}
