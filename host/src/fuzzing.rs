//! What the targets in `fuzz` call. No input may panic, and each states what else must hold.
//! This is not part of an ordinary build.

#![allow(clippy::unwrap_used, reason = "a panic is how a fuzz target reports")]

use std::net::{IpAddr, Ipv4Addr};
use std::path::{Component, Path};
use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use futures_util::FutureExt;
use gatewright_rules::forwarding::{self, Hop};
use http::header::{CACHE_CONTROL, FORWARDED};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Version};

use crate::config::Config;
use crate::exchange::Reserved;
use crate::exchange::conditional::Selection;
use crate::exchange::headers::X_FORWARDED_FOR;
use crate::exchange::negotiation::{self, Encoding};
use crate::filters::native::cache::directives::Directives;
use crate::gateway::files;
use crate::matching::{Condition, Request, Router, path};
use crate::server::framing::Framing;
use crate::server::proxy_protocol;
use crate::upstream::http1::fuzzing::read_all;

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
        listener: "",
        is_secure: false,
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

/// As YAML, as properties and as a module's Java, it is refused or becomes TOML.
pub fn importer(input: &[u8]) {
    static FOLDER: LazyLock<tempfile::TempDir> = LazyLock::new(|| tempfile::tempdir().unwrap());
    for name in ["application.yml", "application.properties", "module/src/main/java/Routes.java"] {
        let files = [FOLDER.path().join(name)];
        std::fs::create_dir_all(files[0].parent().unwrap()).unwrap();
        std::fs::write(&files[0], input).unwrap();
        let import = crate::import::spring::translate(&files, &[], None, async |_: &Config| Ok(()));
        if let Ok(translation) = import.now_or_never().unwrap() {
            translation.toml.parse::<toml::Table>().unwrap();
        }
    }
}

/// A PROXY protocol header is found at its last byte and no sooner, whatever follows it.
pub fn proxy_protocol(input: &[u8]) {
    let Ok(Some(header)) = proxy_protocol::parse(input) else { return };
    assert_eq!(proxy_protocol::parse(&input[..header.length - 1]), Ok(None));
    assert_eq!(proxy_protocol::parse(&input[..header.length]), Ok(Some(header)));
}

/// An upstream's bytes give the same responses however they are split into reads.
pub fn responses(input: &[u8]) {
    let at_once = read_all(input, input.len().max(1));
    for size in [1, 7] {
        assert_eq!(read_all(input, size), at_once, "in reads of {size}");
    }
}

/// A client's bytes give the same message boundaries however they are split into reads.
pub fn framing(input: &[u8]) {
    let read = |size: usize| {
        let mut framing = Framing::default();
        input.chunks(size).for_each(|bytes| framing.read(bytes));
        let heads = framing.heads();
        let ambiguous = (1..=heads + 1).find(|request| framing.is_ambiguous(*request));
        (heads, ambiguous, framing.is_in_head(), framing.has_ended(heads))
    };
    assert_eq!([read(1), read(7)], [read(input.len().max(1)); 2]);
}

/// Lines of `name: value`, read by `cache`, `compress` and `files`. A range stays within the body,
/// and nothing hides a `private`.
pub fn headers(input: &[u8]) {
    let field = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((
            HeaderName::from_bytes(name).ok()?,
            HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?,
        ))
    };
    let mut headers: HeaderMap = input.split(|byte| *byte == b'\n').filter_map(field).collect();
    negotiation::prefers_html(&headers);
    assert!(Encoding::accepted(&headers, &[Encoding::Br]).iter().all(|it| *it == Encoding::Br));
    for length in [0, 1, 1000, u64::MAX] {
        let selection = Selection::of((&Method::GET, &headers), &headers, Some(length));
        let (_, range) = selection.apply(&mut HeaderMap::new(), length);
        assert!(range.start <= range.end && range.end <= length);
    }
    let own = headers.get(CACHE_CONTROL).map_or(&[][..], HeaderValue::as_bytes);
    headers.insert(CACHE_CONTROL, [own, b", private"].concat().try_into().unwrap());
    assert!(Directives::of(&headers).private);
}

/// No path names a dot file, or anything outside a root.
pub fn file_names(input: &[u8]) {
    let Some(resolved) = str::from_utf8(input).ok().and_then(|raw| path::resolve(raw).ok()) else {
        return;
    };
    let name = files::name_in_root(&resolved).unwrap_or_default();
    let is_plain =
        |part| matches!(part, Component::Normal(it) if !it.as_encoded_bytes().starts_with(b"."));
    assert!(Path::new(&name).components().all(is_plain), "{name}");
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
            (proxy_protocol, "fuzz/seeds/proxy-protocol/v1"),
            (proxy_protocol, "fuzz/seeds/proxy-protocol/v2"),
            (responses, "fuzz/seeds/responses/several"),
            (framing, "fuzz/seeds/framing/several"),
            (headers, "fuzz/seeds/headers/conditional"),
            (file_names, "fuzz/seeds/file-names/escapes"),
            (importer, "xtask/bench/configs/spring/application.yaml"),
        ];
        for (target, file) in targets {
            let seed = std::fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
            (0..=seed.len()).rev().step_by(7).for_each(|length| target(&seed[..length]));
        }
    }
}
