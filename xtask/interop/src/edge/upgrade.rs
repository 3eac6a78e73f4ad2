//! The part `upgrade`: load generators lose nothing while the process is replaced again and again.

use std::process::Command;
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Pid, Signal, kill_process};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, CURL, WRK};

use super::{ANSWER_ALL, TLS, self_signed, serve};
use crate::rig::Rig;

/// The process that serves, which is no child of this one.
struct Serving(Option<Pid>);

impl Drop for Serving {
    fn drop(&mut self) {
        self.0.iter().for_each(|pid| _ = kill_process(*pid, Signal::TERM));
    }
}

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[WRK, CURL])?;
    self_signed(rig)?;
    let (plain, secure, admin) = (free_port()?, free_port()?, free_port()?);
    let listener = |port| format!("[[listeners]]\naddress = '127.0.0.1:{port}'\n");
    let admin = format!("[admin]\naddress = '127.0.0.1:{admin}'\n");
    let _first = serve(
        rig,
        "gateway",
        &format!("{admin}{}{}{TLS}\n{ANSWER_ALL}", listener(plain), listener(secure)),
    )?;
    let mut serving = Serving(None);
    let mut under_load = |mut load: Command| {
        let (load, mut upgrades) = (thread::spawn(move || load.read()), 0);
        while !load.is_finished() {
            let said = rig.gatewright().arg("upgrade").read()?;
            serving.0 = Pid::from_raw(said.rsplit(' ').next().context("no process id")?.parse()?);
            upgrades += 1;
            thread::sleep(std::time::Duration::from_millis(300));
        }
        ensure!(upgrades > 2, "there were only {upgrades} upgrades");
        load.join().map_err(|_| anyhow!("the load's thread panicked"))?
    };

    for (kind, url, header) in [
        ("kept-alive connections", format!("http://127.0.0.1:{plain}/"), "Accept: */*"),
        (
            "a connection for each request",
            format!("http://127.0.0.1:{plain}/"),
            "Connection: close",
        ),
        ("TLS", format!("https://127.0.0.1:{secure}/"), "Accept: */*"),
    ] {
        rig.check(&format!("wrk sees no error with {kind}"), || {
            let mut wrk = WRK.command();
            wrk.args(["-t1", "-c32", "-d4s", "--timeout", "10s", "-H", header, &url]);
            let report = under_load(wrk)?;
            ensure!(
                report.contains("requests in")
                    && !report.contains("errors")
                    && !report.contains("Non-2xx"),
                "{report}"
            );
            Ok(())
        })?;
    }
    rig.check("curl gets every answer over HTTP/2", || {
        let mut curl = CURL.command();
        curl.args([
            "--disable",
            "--silent",
            "--show-error",
            "--fail-early",
            "--http2",
            "--insecure",
            "--noproxy",
            "*",
        ]);
        curl.args(["--rate", "1000/s", &format!("https://127.0.0.1:{secure}/[1-4000]")]);
        ensure!(under_load(curl)?.matches("a fixed answer").count() == 4000);
        Ok(())
    })
}
