//! `gatewright upgrade`

use http::Method;

use super::remote::Remote;
use super::{ConfigFile, print};
use crate::admin::{Successor, upgrade};

pub(super) async fn run(remote: Remote, file: &ConfigFile) -> anyhow::Result<()> {
    let gateway = remote.find(file).await?;
    let Successor { version, pid } = gateway.ask(Method::POST, upgrade::PATH, None).await?;
    print(format_args!("Gatewright {version} serves, as process {pid}"));
    Ok(())
}
