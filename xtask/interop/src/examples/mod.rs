//! The parts that put the SDK's examples, and `grpc-web`, between real clients and servers.

mod autobahn;
mod costs;
mod grpc_web;
mod openai;

use std::fs;

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::server::{Server, free_port};
use xtask_common::system;
use xtask_common::workspace::{self, WASM_TARGET};

pub(super) use self::autobahn::run as autobahn;
use super::Rig;

/// Stands for each secret that an example takes from the environment.
const SECRET: &str = "this is the secret of one test, and nothing else";

pub(super) fn run(rig: &Rig) -> Result<()> {
    let venv = super::clients::venv(rig)?;
    openai::check(rig, &venv)?;
    grpc_web::check(rig, &venv)?;
    costs::aggregate(rig)?;
    costs::geoip(rig, &venv)
}

/// Builds an example, and gives its component's path.
fn build(name: &str) -> Result<String> {
    system::require_wasm_target()?;
    let (folder, target) =
        (workspace::root().join("sdk/examples").join(name), workspace::target_dir().join("guests"));
    let mut cargo = workspace::cargo("build");
    cargo.current_dir(folder).args(["--profile", "guest", "--target", WASM_TARGET, "--target-dir"]);
    cargo.arg(&target).read()?;
    Ok(format!("{}/{WASM_TARGET}/guest/{}.wasm", target.display(), name.replace('-', "_")))
}

/// Serves an example's own gateway.toml. `backend` stands for both of its ports, 8081 and 8082.
fn serve(rig: &Rig, name: &str, backend: u16) -> Result<(Server, u16)> {
    let own =
        fs::read_to_string(workspace::root().join("sdk/examples").join(name).join("gateway.toml"))?;
    let component = format!("../../../target/{WASM_TARGET}/guest/{}.wasm", name.replace('-', "_"));
    let config = own.replace(&component, &build(name)?).replace(":8080", ":${PORT}");
    let backend = format!(":{backend}");
    serve_config(rig, name, &config.replace(":8081", &backend).replace(":8082", &backend))
}

fn serve_config(rig: &Rig, name: &str, config: &str) -> Result<(Server, u16)> {
    let (port, file) = (free_port()?, format!("{name}.toml"));
    fs::write(rig.folder.join(&file), config)?;
    let mut run = rig.gatewright();
    run.args(["run", "-c", &file]).env("PORT", port.to_string()).env("SHOP_KEY", SECRET);
    run.envs([("MAIN_KEY", "the-key-of-the-main-one"), ("SPARE_KEY", "the-key-of-the-spare-one")]);
    let mut gateway = rig.start(name, &mut run)?;
    gateway.wait_for_port(port)?;
    Ok((gateway, port))
}
