//! The part `h2spec`: HTTP/2 conformance of a TLS listener.

use std::process::Command;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, Tool};

use super::{ANSWER_ALL, TLS, self_signed, serve};
use crate::rig::Rig;

const GO: Tool = Tool::new("go").package("golang").on_debian("golang-go");
const MODULE: &str = "github.com/summerwind/h2spec/cmd/h2spec@v2.2.1+incompatible";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    let program = rig.installed.join("h2spec");
    if !program.exists() {
        system::require(&[GO])?;
        GO.command().args(["install", MODULE]).env("GOBIN", &rig.installed).read()?;
    }
    self_signed(rig)?;
    let (port, behind) = (free_port()?, free_port()?);
    let listener = |port| format!("[[listeners]]\naddress = '127.0.0.1:{port}'\n");
    // Some cases need a server that waits for the request's body, as a proxy to a service does.
    let forward = format!(
        "[[routes]]\nid = 'outer'\nmatch = {{ scheme = 'https' }}\nupstream = 'http://127.0.0.1:{behind}'\n"
    );
    let _gateway = serve(
        rig,
        "gateway",
        &format!("{}{TLS}\n{}{forward}{ANSWER_ALL}", listener(port), listener(behind)),
    )?;

    rig.check("every case passes", || {
        let mut h2spec = Command::new(&program);
        h2spec.args(["--tls", "--insecure", "--host", "127.0.0.1", "--port", &port.to_string()]);
        let report = String::from_utf8(h2spec.output()?.stdout)?;
        let failures = report.split_once("Failures:").map_or("", |(_, failures)| failures);
        ensure!(
            report.contains("145 tests, 145 passed"),
            "{failures}{}",
            report.lines().last().unwrap_or_default()
        );
        Ok(())
    })
}
