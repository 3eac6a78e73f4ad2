//! The part `release`: the last release fills a data folder and a Redis, and this build takes over.

mod callers;
mod node;

use std::fs;
use std::io::{BufReader, Read, Write};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use xtask_common::command::Run;
use xtask_common::server::{empty_folder, free_port};
use xtask_common::workspace::{self, cargo};

use self::callers::Callers;
use self::node::Node;
use crate::keycloak::Keycloak;
use crate::rig::Rig;
use crate::toolbox::http::Call;
use crate::toolbox::{backend, redis};

/// The commit of 0.1.0.
const LAST_RELEASE: &str = "3110d99";
const PATIENCE: Duration = Duration::from_secs(90);
const PAYMENT: &str = "ten euros";

pub(super) fn run(rig: &Rig) -> Result<()> {
    let released = rig.check("the last release is built", || build_last_release(rig))?;
    let port = free_port()?;
    let keycloak = Keycloak::start(rig, &format!("http://127.0.0.1:{port}"))?;
    // No token is renewed during the checks.
    keycloak.change_realm(&json!({ "accessTokenLifespan": 1500 }))?;
    let payments = Payments::start()?;
    let old = Node {
        rig,
        binary: Some(&released),
        folder: rig.folder.clone(),
        port,
        issuer: keycloak.issuer(),
        payments_port: payments.port,
    };
    take_over(&old.in_folder("folder", "")?, &keycloak, &payments, "a data folder")?;

    let (_redis, redis_port) = redis::start(rig)?;
    let shared = format!("[redis]\nurl = 'redis://127.0.0.1:{redis_port}'\ntimeout = '30s'");
    take_over(&old.in_folder("redis", &shared)?, &keycloak, &payments, "a Redis")?;
    let new = Node { binary: None, ..old.in_folder("beside-new", &shared)? };
    side_by_side(old.in_folder("beside-old", &shared)?, new, &keycloak)
}

fn take_over(old: &Node, keycloak: &Keycloak, payments: &Payments, what: &str) -> Result<()> {
    let keep_payment = || {
        payments.is_up.store(false, Relaxed);
        let payment = Call::new("POST", &old.url("/payments")).option("--data", PAYMENT);
        ensure!(payment.send()?.status == 202, "the outbox does not take the request");
        Ok(())
    };
    let (rig, gateway) = (old.rig, old.start()?);
    let callers = rig.check(&format!("it fills {what}"), || {
        keep_payment()?;
        Callers::at(old, keycloak, "first")
    })?;
    drop(gateway);

    payments.is_up.store(true, Relaxed);
    let gateway = Node { binary: None, ..old.clone() }.start()?;
    rig.check("this build knows its keys, logins and logouts", || callers.are_known_to(old))?;
    rig.check("it delivers what was in the outbox", || {
        ensure!(
            payments.bodies.recv_timeout(PATIENCE)? == PAYMENT.as_bytes(),
            "the body has changed"
        );
        Ok(())
    })?;
    drop(gateway);

    rig.check("the last release can come back, once outbox.db is moved away", || {
        ensure!(old.run("outbox list").is_err(), "it reads the newer outbox.db");
        fs::rename(old.folder.join("data/outbox.db"), old.folder.join("outbox.db"))?;
        let _gateway = old.start()?;
        keep_payment()?;
        callers.are_known_to(old)
    })
}

/// Keycloak knows one port, which each version has in turn.
fn side_by_side(old: Node, new: Node, keycloak: &Keycloak) -> Result<()> {
    let (rig, other_port) = (old.rig, free_port()?);
    rig.check("side by side, this build learns of the last release's callers", || {
        let new = Node { port: other_port, ..new.clone() };
        let _gateways = (old.start()?, new.start()?);
        Callers::at(&old, keycloak, "second")?.are_known_to(&new)
    })?;
    // It cannot read this build's cookies, and sends those browsers through the issuer again.
    rig.check("and the last release of this build's keys and logouts", || {
        let old = Node { port: other_port, ..old };
        let _gateways = (old.start()?, new.start()?);
        Callers::at(&new, keycloak, "third")?.keys_and_tokens_are_known_to(&old)
    })
}

/// A service that answers 503 until it is up.
struct Payments {
    port: u16,
    is_up: Arc<AtomicBool>,
    bodies: mpsc::Receiver<[u8; PAYMENT.len()]>,
}

impl Payments {
    fn start() -> Result<Self> {
        let ((sender, bodies), is_up) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
        let serves = is_up.clone();
        let port = backend::listen(move |mut connection| {
            let (mut reader, mut body) = (BufReader::new(connection), [0; PAYMENT.len()]);
            backend::read_head(&mut reader);
            reader.read_exact(&mut body)?;
            if !serves.load(Relaxed) {
                return connection.write_all(b"HTTP/1.1 503 Down\r\nconnection: close\r\n\r\n");
            }
            let _ = sender.send(body);
            backend::answer_with(connection, "text/plain", "paid")
        })?;
        Ok(Self { port, is_up, bodies })
    }
}

fn build_last_release(rig: &Rig) -> Result<PathBuf> {
    let binary = rig.installed.join(format!("gatewright-{LAST_RELEASE}"));
    if !binary.exists() {
        let source = empty_folder(rig.installed.join("source"))?;
        let archive = source.join("source.tar");
        let mut git = Command::new("git");
        git.current_dir(workspace::root()).args(["archive", LAST_RELEASE, "--output"]);
        git.arg(&archive).run().context("this needs a clone with its history")?;
        Command::new("tar").current_dir(&source).arg("-xf").arg(archive).run()?;
        cargo("build").current_dir(&source).args(["--locked", "--target-dir=target"]).run()?;
        fs::rename(source.join("target/debug/gatewright"), &binary)?;
        fs::remove_dir_all(source)?;
    }
    Ok(binary)
}
