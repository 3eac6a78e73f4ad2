//! One reload after another, each with another plugin.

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
        footprints.push(Footprint::of(&gateway));
        if number % (reloads / 10) == 0 {
            println!("{number:>5} reloads: {:?}", footprints[number - 1]);
        }
    }

    // The least of each quarter, as compiling takes memory and threads for a moment.
    let quarters = Vec::from_iter(footprints.chunks(reloads / 4));
    let assert_level = |what: &str, slack: usize, measure: fn(&Footprint) -> usize| {
        let [second, last] = [1, 3].map(|it| quarters[it].iter().map(measure).min().unwrap());
        assert!(last <= second + slack, "{what} grew from {second} to {last}");
    };
    assert_level("resident MiB", 16, |it| it.resident_mib);
    assert_level("threads", 2, |it| it.threads);
    assert_level("descriptors", 4, |it| it.descriptors);
    assert_level("memory mappings", 24, |it| it.mappings);
}
