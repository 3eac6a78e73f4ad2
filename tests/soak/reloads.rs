//! One reload after another, each with another plugin.

use std::fs;

use rustix::process::Signal;

use super::setting;
use crate::support::*;

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn memory_threads_and_descriptors_level_off() {
    let (backend, reloads) = (Backend::echo(), setting("RELOADS") as usize);
    let config = |number: usize| {
        let upstream = format!("[upstreams.u{number}]\nendpoints = '{backend}'\n");
        upstream + &route("a", format!("u{number}"), "{ use = 'probe' }")
    };
    let builder = Gateway::builder().server("watch = false\ncache-dir = 'cache'");
    let gateway = builder.guest("probe", "").start(config(0));

    let mut footprints = Vec::new();
    for number in 1..=reloads {
        // Every tenth reload has a component to compile; the others find theirs in the cache.
        let version = number / 10 + number % 2;
        gateway.folder.replace("probe.wasm", probe_version(version));
        gateway.folder.replace("gateway.toml", gateway.config(config(number)));
        gateway.logs_after("reloaded", || gateway.signal(Signal::HUP));
        for answer in in_parallel([gateway.get("/a")], 4) {
            assert_eq!(answer.header("x-probe-version"), Some(format!("{version:04}").as_str()));
        }
        gateway.log.take();
        if number % (reloads / 10) == 0 {
            eventually("the old generations are freed", || !is_retiring(&gateway));
            println!("{number:>5} reloads: {:?}", footprints.push_mut(Footprint::of(&gateway)));
        }
    }

    let assert_level = |what: &str, slack: usize, measure: fn(&Footprint) -> usize| {
        // The allocator gives memory back in steps, so single readings go up and down.
        let early = footprints[2..5].iter().map(measure).max().unwrap();
        let late = footprints[7..].iter().map(measure).min().unwrap();
        assert!(late <= early + slack, "{what} grew from {early} to {late}");
    };
    assert_level("resident MiB", 24, |it| it.resident_mib);
    assert_level("threads", 1, |it| it.threads);
    assert_level("descriptors", 4, |it| it.descriptors);
    assert_level("memory mappings", 16, |it| it.mappings);
}

/// A thread holds each generation for a moment after it has been replaced.
fn is_retiring(gateway: &Gateway) -> bool {
    let threads = fs::read_dir(format!("/proc/{}/task", gateway.pid().as_raw_nonzero())).unwrap();
    let mut names = threads.flatten().flat_map(|it| fs::read_to_string(it.path().join("comm")));
    names.any(|name| name.trim() == "retire")
}
