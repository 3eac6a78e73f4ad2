//! `gatewright reload`

use http::Method;

use super::remote::Remote;
use super::{ConfigFile, print};
use crate::admin::status::{self, Status};

pub(super) async fn run(remote: Remote, file: &ConfigFile) -> anyhow::Result<()> {
    let gateway = remote.find(file).await?;
    gateway.call(Method::POST, "/actuator/gateway/refresh").await?;
    print("Reloaded");
    // The reload may have changed the token or the listener, and has succeeded all the same.
    let body = gateway.call(Method::GET, status::PATH).await.unwrap_or_default();
    if let Ok(Status { warnings, history, .. }) = serde_json::from_slice(&body) {
        warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        for setting in history.restart_needed {
            eprintln!("warning: the change to {setting} needs a restart");
        }
    }
    Ok(())
}
