//! The warnings of the gateway's libraries are lines of its log.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::{fs, thread};

use crate::support::*;

const MESSAGE: &str = "a library warns";

#[test]
fn a_broker_that_hangs_up_is_logged_a_few_times_and_without_secrets() {
    let broker = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let url = format!("amqp://shop:hush-hush@{}", broker.local_addr().unwrap());
    let hanging_up = thread::spawn(move || broker.incoming().take(40).for_each(drop));
    let mut gateway = Gateway::start(format!(
        "[log]\nlevel = 'debug'
        [upstreams.bus]\nrabbitmq = {{ url = '{url}', exchange = 'events', routing-key = 'a' }}
        [[routes]]\nid = 'a'\nmatch.path = '/a'\nupstream = 'bus'"
    ));

    eventually("the broker has hung up 40 times", || {
        gateway.post("/a").header("X-Note", "hush-hush").send().assert_problem(502);
        hanging_up.is_finished()
    });

    gateway.stop();
    let lines = gateway.log.lines(MESSAGE);
    assert!((10..40).contains(&lines.len()), "{} lines", lines.len());
    gateway.log.wait_for_match("similar lines were suppressed", |it| it["library"] == "lapin");
    assert_eq!([&lines[0]["level"], &lines[0]["library"]], ["warn", "lapin"]);
    assert_contains(gateway.log.text(), "Connection error error=IO error");
    assert!(!gateway.log.text().contains("hush"));
}

fn damage_files_in(path: &Path) {
    match fs::read_dir(path) {
        Ok(entries) => entries.for_each(|entry| damage_files_in(&entry.unwrap().path())),
        Err(_) => fs::write(path, "damaged").unwrap(),
    }
}

#[test]
fn a_damaged_compile_cache_is_logged() {
    let backend = Backend::echo();
    let config = route("api", &backend, "{ use = 'logging' }");
    let mut first = Gateway::builder().server("cache-dir = 'cache'").start(&config);
    first.stop();
    assert_eq!(first.log.lines(MESSAGE).len(), 0, "{}", first.log.text());
    let cache = first.folder.path("cache");
    damage_files_in(&cache);

    let second = Gateway::builder().server(&format!("cache-dir = {cache:?}")).start(&config);

    let line = second.log.wait_for(MESSAGE);
    assert_eq!(line["library"], "wasmtime-cache");
    assert_contains(line["cause"].to_string(), "decompress");
}
