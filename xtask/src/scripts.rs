//! Lints and type-checks the Python of the interop parts, and of the shop example.

use anyhow::Result;
use xtask_common::command::Run;
use xtask_common::venv::Venv;
use xtask_common::workspace;

pub(crate) fn lint() -> Result<()> {
    let clients = workspace::root().join("xtask/interop/src/clients");
    let policies = workspace::root().join("xtask/interop/src/policies");
    let shop = workspace::root().join("config/examples/shop");
    let home = workspace::target_dir().join("lint/clients");
    let venv = Venv::at(&home.join("venv"))?;
    venv.pip_install().arg("-r").arg(clients.join("requirements-dev.txt")).run()?;
    for (program, line) in [
        ("ruff", "format --check --no-cache --line-length 100"),
        ("ruff", "check --no-cache"),
        ("mypy", "--strict --no-error-summary ."),
    ] {
        for folder in [&clients, &policies, &shop] {
            let mut command = venv.command(program);
            command.current_dir(folder).env("MYPY_CACHE_DIR", home.join("cache"));
            command.args(line.split(' ')).run()?;
        }
    }
    Ok(())
}
