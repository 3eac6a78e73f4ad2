use std::fs;
use std::path::PathBuf;

use futures_util::FutureExt;
use tempfile::TempDir;

use super::*;
use crate::config::inputs::Inputs;
use crate::config::{Draft, KeySource};

fn minimal(tables: &str) -> String {
    format!("{tables}\n{LISTENER}{ROUTE}respond = {{}}\n")
}

/// Loads gateway.toml from a folder of `files`. The inputs are relative to that folder.
fn load(files: &[(&str, &[u8])]) -> (Result<Config, ConfigError>, Vec<PathBuf>) {
    let folder = TempDir::new().unwrap();
    for (name, content) in files {
        fs::write(folder.path().join(name), content).unwrap();
    }
    let load = async { Draft::load(&folder.path().join("gateway.toml"), &variables)?.finish() };
    let (result, inputs) = Inputs::default().record(load).now_or_never().unwrap();
    (result, inputs.paths().map(|path| path.strip_prefix(&folder).unwrap().to_owned()).collect())
}

fn failure(files: &[(&str, &[u8])]) -> String {
    load(files).0.err().unwrap().one_line()
}

#[test]
fn files_are_found_beside_the_configuration_and_reported_once() {
    let text = minimal(
        "redis = { url = 'redis://:${file:pass}@h', prefix = '${file:pass}' }
        issuers.i = { public-key = 'key.pem', audience = 'a' }\nplugins.p.path = 'p.wasm'",
    );
    let pem = "-----BEGIN PUBLIC KEY-----\n";
    let files =
        [("gateway.toml", text.as_bytes()), ("pass", b"a${B}\r\n"), ("key.pem", pem.as_bytes())];
    let (config, inputs) = load(&files);
    let config = config.unwrap();
    assert_eq!(inputs, ["gateway.toml", "key.pem", "pass"].map(PathBuf::from));
    assert_eq!(config.redis.unwrap().url.expose(), "redis://:a${B}@h");
    assert!(matches!(&config.issuers[0].keys, KeySource::PublicKey(key) if key.as_str() == pem));
    assert_eq!(
        config.plugins[0].path.clone().unwrap().path,
        config.location.folder().join("p.wasm")
    );
}

#[test]
fn a_missing_file_is_still_an_input() {
    let (result, inputs) = load(&[]);
    assert!(result.err().unwrap().one_line().contains("gateway.toml: cannot read the file"));
    assert_eq!(inputs, [PathBuf::from("gateway.toml")]);
    let (result, inputs) = load(&[("gateway.toml", b"redis.url = '${file:url}'")]);
    assert!(result.err().unwrap().one_line().contains("gateway.toml:1:13: cannot read"));
    assert_eq!(inputs, ["gateway.toml", "url"].map(PathBuf::from));
}

#[test]
fn utf16_with_a_byte_order_mark_loads_in_either_order() {
    let text = minimal("redis.url = 'redis://h'\nredis.prefix = 'é${file:prefix}'");
    for order in [u16::to_le_bytes, u16::to_be_bytes] {
        let utf16 = |text: &str| -> Vec<u8> {
            format!("\u{feff}{text}").encode_utf16().flat_map(order).collect()
        };
        let (document, prefix) = (utf16(&text), utf16("ü\r\n"));
        let (config, _) = load(&[("gateway.toml", &document), ("prefix", &prefix)]);
        assert_eq!(config.unwrap().redis.unwrap().prefix, "éü");
    }
}

/// A copy of a central configuration that an earlier release stored may begin with one.
#[test]
fn the_parser_accepts_a_byte_order_mark() {
    parse(&format!("\u{feff}{}", minimal(""))).unwrap();
}

#[test]
fn a_file_that_is_not_text_is_refused_with_the_cause_and_the_fix() {
    let unmarked = failure(&[("gateway.toml", b"log.level = '${file:b}'"), ("b", b"a\0b\0")]);
    assert!(unmarked.contains("UTF-16 with no byte order mark; save it as UTF-8"), "{unmarked}");
    let cut = failure(&[("gateway.toml", b"\xff\xfea\0b")]);
    assert!(cut.ends_with("line 1 is not valid UTF-16LE; save it as UTF-8"), "{cut}");
    let latin1 = failure(&[("gateway.toml", b"\n# caf\xe9\n")]);
    assert!(latin1.ends_with("line 2 is not valid UTF-8; save it as UTF-8"), "{latin1}");
}

#[test]
fn what_is_read_is_bounded() {
    let mebibyte = vec![b'#'; 1 << 20];
    assert!(failure(&[("gateway.toml", &mebibyte.repeat(33))]).contains("larger than 32MiB"));
    let once = b"log.level = '${file:big}'";
    assert!(
        failure(&[("gateway.toml", once), ("big", &mebibyte.repeat(17))])
            .contains("larger than 16MiB")
    );
    let often = format!("log.level = '{}'", "${file:big}".repeat(65));
    assert!(
        failure(&[("gateway.toml", often.as_bytes()), ("big", &mebibyte)])
            .contains("more than 64MiB")
    );
    assert!(
        failure(&[("gateway.toml", b"log.level = '${file:.}'")]).contains("not a regular file")
    );
}

#[test]
fn a_run_of_double_stars_in_an_include_counts_as_one() {
    let text = minimal(&format!("include = '{}a.toml'", "**/".repeat(100_000)));
    let (config, inputs) = load(&[("gateway.toml", text.as_bytes()), ("a.toml", b"version = 1")]);
    config.unwrap();
    assert!(inputs.contains(&"a.toml".into()));
}
