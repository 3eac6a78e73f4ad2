//! What the targets in `fuzz` call. No input may panic, and each states what else must hold.
//! This is not part of an ordinary build.

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports")]

use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use futures_util::FutureExt;
use gatewright_rules::forwarding::{self, Hop};
use http::header::FORWARDED;
use http::{HeaderMap, HeaderValue, Method, Version};

use crate::config::Config;
use crate::exchange::Reserved;
use crate::exchange::headers::X_FORWARDED_FOR;
use crate::matching::{Condition, Request, Router, path};

/// gateway.toml loads, or gives an error that can be shown.
pub fn config(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    // These would read whichever files of the machine the input names.
    if text.contains("file:") || text.contains("include") {
        return;
    }
    let variables = |name: &str| (name.len() > 2).then(|| name.repeat(3));
    if let Err(error) = Config::parse(text, Path::new("gateway.toml"), &variables) {
        assert!(!error.to_string().is_empty());
    }
}

/// Four lines: a path pattern, a host pattern, a path and a host. A resolved path stays resolved,
/// and the router's index agrees with the condition itself.
pub fn patterns(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let [path_pattern, host_pattern, raw, authority] = Vec::from_iter(text.lines())[..] else {
        return;
    };
    let Ok(resolved) = path::resolve(raw) else { return };
    assert_eq!(path::resolve(&resolved).ok().as_ref(), Some(&resolved));
    let request = Request {
        method: &Method::GET,
        authority,
        path: &resolved,
        normalized_path: &path::normalize(&resolved),
        query: None,
        headers: &HeaderMap::new(),
        client_ip: Ipv4Addr::LOCALHOST.into(),
        arrived: SystemTime::UNIX_EPOCH,
        draw: 0,
    };
    for (key, pattern) in [("path", path_pattern), ("host", host_pattern)] {
        let table = toml::Table::from_iter([(key.to_owned(), pattern.into())]);
        let Ok(condition) = table.try_into::<Condition>() else { continue };
        let holds = condition.explain(&request).is_none();
        let found = Router::new(vec![Arc::new(condition)]).find(&request);
        assert_eq!(found.is_some(), holds, "{key}");
    }
}

/// Whatever a client wrote ahead of its trusted proxy's entry, that entry names the client.
pub fn forwarding(input: &[u8]) {
    let proxy = IpAddr::from([10, 0, 0, 1]);
    let is_proxy = |address| matches!(address, IpAddr::V4(it) if it.octets()[0] == 10);
    for (name, entry) in [(X_FORWARDED_FOR, ", 203.0.113.9"), (FORWARDED, ", for=203.0.113.9")] {
        for entry in ["", entry] {
            let Ok(value) = HeaderValue::try_from([input, entry.as_bytes()].concat()) else {
                return;
            };
            let mut headers = HeaderMap::from_iter([(name.clone(), value)]);
            let peer_text = HeaderValue::from_static("10.0.0.1");
            let hop =
                Hop { peer: proxy, peer_text: &peer_text, tls: false, version: Version::HTTP_11 };
            let client = forwarding::receive(&mut headers, &hop, &Reserved::default(), is_proxy);
            assert!(entry.is_empty() || client.address == IpAddr::from([203, 0, 113, 9]));
        }
    }
}

/// As YAML and as properties, it is refused or becomes TOML.
pub fn importer(input: &[u8]) {
    static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
    for name in ["application.yml", "application.properties"] {
        let files = [FOLDER.path().join(name)];
        std::fs::write(&files[0], input).unwrap();
        let import = crate::import::spring(&files, &[], async |_: &Config| Ok(()));
        if let Ok(translation) = import.now_or_never().unwrap() {
            translation.toml.parse::<toml::Table>().unwrap();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_targets_state_holds_for_a_seed_however_it_is_cut() {
        let targets = [
            (config as fn(&[u8]), "config/starter.toml"),
            (patterns, "fuzz/seeds/patterns/captures"),
            (forwarding, "fuzz/seeds/forwarding/forwarded"),
            (importer, "xtask/bench/configs/spring/application.yaml"),
        ];
        for (target, file) in targets {
            let seed = std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
            (0..=seed.len()).rev().step_by(7).for_each(|length| target(&seed[..length]));
        }
    }
}
