//! `gatewright plugin capture`

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;
use http::Method;

use crate::admin::requests::{CapturedCase, REQUESTS};
use crate::cli::remote::{Remote, path_segment};
use crate::cli::{ConfigFile, print};

#[derive(Args)]
pub(in crate::cli) struct Capture {
    /// Of the request on which the filter failed
    request_id: String,
    /// The file to write, which must be new. Default: capture-REQUEST_ID.toml
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

impl Capture {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let path = format!("{REQUESTS}/{}/capture", path_segment(&self.request_id));
        let CapturedCase { toml } =
            self.remote.find(file).await?.ask(Method::GET, &path, None).await?;
        let output = self
            .output
            .unwrap_or_else(|| format!("capture-{}.toml", self.request_id.trim()).into());
        // It may hold personal data.
        let created = File::options().write(true).create_new(true).mode(0o600).open(&output);
        let shown = output.display();
        created
            .and_then(|mut it| it.write_all(toml.as_bytes()))
            .with_context(|| format!("cannot write {shown}; name another file with -o"))?;
        print(format_args!(
            "Wrote {shown}. Put it beside the filter's plugin.wasm, and run:\n\n  gatewright plugin test {shown}"
        ));
        Ok(())
    }
}
