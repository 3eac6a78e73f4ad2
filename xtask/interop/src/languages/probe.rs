//! What each probe must do, and what must become of their mistakes.

use std::fs;

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;

use super::backend::Backend;
use super::gateway::Gateway;
use super::{CONFIG, Language, Rig, refused};

/// More than twice the number of leaked handles at which an instance is replaced.
const TOKENS: usize = 5_000;
const REQUESTS: usize = 1_000;

pub(super) fn check_interface(rig: &Rig, gateway: &mut Gateway) -> Result<()> {
    rig.check(&format!("{TOKENS} requests verify a token, and a bad one gets 401"), || {
        let mut sign = rig.gatewright();
        sign.args(["token", "--issuer", "test", "--subject", "ada"]).envs(UNUSED_PORTS);
        let header = ["--header", &format!("token: {}", sign.read()?)];
        gateway.repeat("/probe/token", &header, TOKENS)?;
        same(&gateway.ask("/probe/token", &header, 200)?, "ada")?;
        gateway.ask("/probe/token", &["--header", "token: a.b.c"], 401).map(drop)
    })?;
    rig.check(&format!("{REQUESTS} requests have both whole bodies replaced"), || {
        let order = ["--data-binary", r#"{"item":"tea"}"#];
        gateway.repeat("/probe/body", &order, REQUESTS)?;
        same(&gateway.ask("/probe/body", &order, 200)?, r#"[{"item":"tea","seen":true}]"#)
    })?;
    rig.check("so do 100 with half a MiB each, within the memory limit", || {
        let order = format!(r#"{{"item":"{}"}}"#, "tea ".repeat(1 << 17));
        gateway.repeat("/probe/body", &["--data-binary", &upload(rig, &order)?], 100).map(drop)
    })?;
    rig.check("on-body streams both ways, also 8 MiB, three times over", || {
        gateway.repeat("/probe/stream", &["--data-binary", "small"], REQUESTS)?;
        let large = "0123456789abcdef".repeat(1 << 19);
        let options = ["--data-binary", &upload(rig, &large)?];
        gateway.repeat("/probe/stream", &options, 2)?;
        let echo = gateway.ask("/probe/stream", &options, 200)?;
        ensure!(echo.strip_suffix("><") == Some(&large), "{} other bytes came back", echo.len());
        Ok(fs::remove_file(rig.folder.join("upload"))?)
    })?;
    rig.check(&format!("a store counts {REQUESTS} requests, and a bucket drains"), || {
        gateway.repeat("/probe/store", &[], REQUESTS)?;
        same(&gateway.ask("/probe/store", &[], 200)?, &(REQUESTS + 1).to_string())?;
        same(&gateway.ask("/probe/limiter", &[], 200)?, "4")
    })?;
    rig.check(&format!("{REQUESTS} requests call an upstream"), || {
        gateway.repeat("/probe/outbound?echo", &[], REQUESTS)?;
        same(&gateway.ask("/probe/outbound?echo", &[], 200)?, "ping")
    })
}

pub(super) fn check_failures(
    rig: &Rig,
    language: &Language,
    gateway: &mut Gateway,
    backend: &Backend,
) -> Result<()> {
    let mut fails = |claim: &str, what: &str, status: u16, words: &[&str]| {
        rig.check(claim, || {
            gateway.ask(&format!("/probe/{what}"), &[], status)?;
            gateway.logs(words)?;
            ensure!(!backend.saw_network(), "the filter reached the backend by itself");
            gateway.ask("/probe/store", &[], 200).map(drop)
        })
    };
    let thrown = format!("{}: no good", language.exception);
    let place = place_of(language, "\"no good\"")?;
    fails("an exception is logged with its file and line", "throw", 500, &[&thrown, &place])?;
    fails("so is one in on-complete", "late", 200, &["too late", "on-complete"])?;
    fails("a missing grant is named", "ungranted", 500, &["denied: ", "allow.read"])?;
    let network = format!("network?{}", backend.port);
    fails("the language's own networking is denied", &network, 500, &[language.network_denial])?;
    if language.name == "go" {
        return Ok(());
    }
    if language.name == "python" {
        fails("an async hook fails, and says why", "async", 500, &["cannot be async"])?;
        return fails("a late import says what to do", "import", 500, &["fractions", "build time"]);
    }
    fails("a number in place of bytes is an error", "number", 500, &["not a Number"])?;
    rig.check(&format!("{REQUESTS} requests call an upstream with fetch"), || {
        gateway.repeat("/probe/fetch", &[], REQUESTS)?;
        same(&gateway.ask("/probe/fetch", &[], 200)?, "ping pong")
    })?;
    rig.check("a string in place of bytes arrives whole: headers, bodies, stores, calls", || {
        same(&gateway.ask("/probe/strings", &[], 200)?, "café café café café café")
    })
}

/// A component is a snapshot of a started engine, which must not include a generator's seed.
pub(super) fn check_randomness(rig: &Rig, backend: &Backend) -> Result<()> {
    rig.check("new instances do not repeat each other's random numbers", || {
        let draw = || Gateway::with_probe(rig, "random", backend)?.ask("/probe/random", &[], 200);
        let (first, second) = (draw()?, draw()?);
        ensure!(first.split(' ').all(|word| !second.contains(word)), "{first}, then {second}");
        Ok(())
    })
}

pub(super) fn check_settings(rig: &Rig, language: &Language) -> Result<()> {
    let check = |settings: &str| {
        fs::write(rig.folder.join("check.toml"), CONFIG.replace("blocked-agents = []", settings))?;
        rig.gatewright().args(["check", "-c", "check.toml"]).envs(UNUSED_PORTS).read()
    };
    let with = |setting: &str| check(&format!("blocked-agents = \"one\", {setting}"));
    rig.check("a variable stands for a number", || with(r#"step = "${PORT}""#))?;
    rig.check("check shows a missing, wrong or unknown setting, and an exception", || {
        refused(check("step = 1"), &["blocked-agents", "is required"])?;
        refused(with("step = \"many\""), &["check.toml:", "must be a number"])?;
        refused(with("stpe = 1"), &["stpe", "is unknown"])?;
        refused(with("broken = true"), &[language.exception, "no good", "filter."])
    })
}

/// For commands that read the configuration and bind nothing.
const UNUSED_PORTS: [(&str, &str); 2] = [("PORT", "1"), ("BACKEND_PORT", "2")];

/// The file and line of the last `text` in the probe.
fn place_of(language: &Language, text: &str) -> Result<String> {
    let before = language.probe.rsplit_once(text).context("the probe has changed")?.0;
    Ok(format!("{}:{}", language.source.trim_start_matches("src/"), before.lines().count()))
}

/// Writes a body, and gives curl's name for it.
fn upload(rig: &Rig, body: &str) -> Result<String> {
    let file = rig.folder.join("upload");
    fs::write(&file, body)?;
    Ok(format!("@{}", file.display()))
}

fn same(answer: &str, expected: &str) -> Result<()> {
    ensure!(answer == expected, "the answer was {answer:?}, not {expected:?}");
    Ok(())
}
