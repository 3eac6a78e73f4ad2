//! The parts that try the gateway at the edge, with nothing but a layer-4 balancer in front.

mod acme;
mod cache_tests;
mod h2spec;
mod haproxy;
mod pebble;
mod upgrade;

use std::fs;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::server::{Server, TIME_TO_START};
use xtask_common::system::{self, OPENSSL};

pub(super) use self::acme::run as acme;
pub(super) use self::cache_tests::run as cache_tests;
pub(super) use self::h2spec::run as h2spec;
pub(super) use self::haproxy::run as haproxy;
pub(super) use self::upgrade::run as upgrade;
use crate::rig::Rig;

/// For a listener, once `self_signed` has written the files.
pub(crate) const TLS: &str = "tls.certificates = [{ cert = 'cert.pem', key = 'key.pem' }]";
const ANSWER_ALL: &str =
    "[[routes]]\nid = 'all'\nmatch = { path = '/**' }\nrespond = { text = 'a fixed answer' }\n";

/// Writes `cert.pem` and `key.pem`, for `localhost`.
pub(crate) fn self_signed(rig: &Rig) -> Result<()> {
    system::require(&[OPENSSL])?;
    let mut openssl = OPENSSL.command();
    openssl.current_dir(&rig.folder).args(["req", "-x509", "-nodes", "-subj", "/CN=localhost"]);
    openssl.args(["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]);
    openssl.args([
        "-addext",
        "subjectAltName=DNS:localhost",
        "-keyout",
        "key.pem",
        "-out",
        "cert.pem",
    ]);
    openssl.read().map(drop)
}

/// Serves `config` as `NAME.toml`, and waits until it is ready.
pub(crate) fn serve(rig: &Rig, name: &str, config: &str) -> Result<Server> {
    let file = format!("{name}.toml");
    fs::write(rig.folder.join(&file), config)?;
    let mut gateway = rig.start(name, rig.gatewright().args(["run", "-c", &file]))?;
    wait_for_lines(&mut gateway, "ready", 1)?;
    Ok(gateway)
}

fn count_lines(gateway: &Server, message: &str) -> usize {
    gateway.log().matches(&format!(r#""message":"{message}""#)).count()
}

fn wait_for_lines(gateway: &mut Server, message: &str, count: usize) -> Result<()> {
    let what = format!("log {message:?} {count} times");
    gateway.wait_until(&what, TIME_TO_START, |it| count_lines(it, message) >= count)
}
