//! `cargo xtask plugins`: makes what the gateway embeds from `host/bundled/`.

mod components;
mod sdk;
mod sources;
mod stamp;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail};
use xtask_common::command::Run;
use xtask_common::usage::Usage;
use xtask_common::workspace;

const NAMES: [&str; 12] = [
    "api-key",
    "authorize",
    "basic-auth",
    "client-cert",
    "concurrency-limit",
    "forward-auth",
    "grpc-web",
    "keycloak-jwt",
    "logging",
    "openapi",
    "quota",
    "rate-limit",
];
const BUNDLED: &str = "host/bundled";

pub(crate) fn run(arguments: &[String]) -> Result<()> {
    match arguments {
        [] => bundle(),
        [flag, folder] if flag == "--out" => build_into(Path::new(folder), &[]),
        _ => bail!(Usage("`plugins` takes only `--out DIR`".into())),
    }
}

/// `cargo xtask bindings`
pub(crate) fn generate_bindings(arguments: &[String]) -> Result<()> {
    if !arguments.is_empty() {
        bail!(Usage("`bindings` takes no arguments".into()));
    }
    workspace::cargo("run").arg("--package=xtask-bindings").run()
}

/// Builds the plugins as `folder/NAME.wasm`.
pub(crate) fn build_into(folder: &Path, cargo_flags: &[&str]) -> Result<()> {
    for (name, component) in components::build(cargo_flags)? {
        write(&folder.join(format!("{name}.wasm")), &component)?;
    }
    Ok(())
}

fn bundle() -> Result<()> {
    let root = workspace::root();
    let folder = root.join(BUNDLED);
    // Taken first, so that an edit during the build leaves the stamp stale.
    let stamp = stamp::of(&root)?;
    build_into(&folder, &[])?;
    write_schemas()?;
    write(&folder.join("sdk.tar"), &sdk::archive(&root)?)?;
    write(&folder.join("stamp"), format!("{stamp}\n").as_bytes())
}

/// Only a plugin's own crate can name its settings' type, so a test of each writes the schema.
fn write_schemas() -> Result<()> {
    workspace::cargo("test")
        .args(packages())
        .args(["--quiet", "--lib", "the_bundled_schema"])
        .env("GATEWRIGHT_UPDATE_SCHEMA", "1")
        .run()
}

/// Leaves an equal file alone, since touching it would rebuild the gateway.
fn write(path: &Path, content: &[u8]) -> Result<()> {
    let unchanged = fs::read(path).is_ok_and(|old| old == content);
    if !unchanged {
        let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = folder.and_then(|()| fs::write(path, content));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    let remark = if unchanged { ", unchanged" } else { "" };
    eprintln!("{}: {} bytes{remark}", path.display(), content.len());
    Ok(())
}

/// Cargo's selection of the plugins' packages.
fn packages() -> [String; NAMES.len()] {
    NAMES.map(|name| format!("--package=gatewright-plugin-{name}"))
}
