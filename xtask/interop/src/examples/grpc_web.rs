//! `grpc-web`, between Google's gRPC-Web client and a grpcio server.

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, NODE, NPM};
use xtask_common::venv::Venv;

use super::{Rig, SECRET, serve_config};
use crate::clients::python;

const PACKAGES: [&str; 3] = ["grpc-web@2.1.1", "google-protobuf@4.0.3", "xhr2@0.2.1"];

pub(super) fn check(rig: &Rig, venv: &Venv) -> Result<()> {
    system::require(&[NODE, NPM])?;
    NPM.command()
        .args(["install", "--no-audit", "--no-fund", "--prefix"])
        .arg(&rig.installed)
        .args(PACKAGES)
        .read()?;
    let client = rig.installed.join("grpc_web.cjs");
    fs::write(&client, include_str!("grpc_web.cjs"))?;
    let backend = free_port()?;
    let mut server = rig.start("grpc", python(venv, "grpc_server.py").arg(backend.to_string()))?;
    server.wait_for_port(backend)?;
    let config = include_str!("grpc_web.toml").replace("${BACKEND_PORT}", &backend.to_string());
    let (_gateway, port) = serve_config(rig, "grpc-web", &config)?;

    for format in ["text", "binary"] {
        for (claim, method, key, expected) in [
            ("a unary call", "Greet", SECRET, "hello shop\nstatus 0"),
            ("a stream, and its status", "Abort", SECRET, "one\ntwo\nstatus 10 gave up"),
            ("an unknown method", "Missing", SECRET, "status 12"),
            ("a refusal by api-key", "Greet", "wrong", "status 16"),
        ] {
            rig.check(&format!("grpc-web, {format}: {claim}"), || {
                let said = NODE
                    .command()
                    .arg(&client)
                    .args([&port.to_string(), format, method, key])
                    .read()?;
                ensure!(said.starts_with(expected), "the client printed {said:?}");
                Ok(())
            })?;
        }
    }
    Ok(())
}
