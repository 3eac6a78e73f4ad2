//! `gatewright plugin build`

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, anyhow};
use clap::Args;

use super::language::{self, Language};
use super::{COMPONENT, readable_size, watch};
use crate::cli::print;
use crate::sandbox::manifest::Manifest;
use crate::sandbox::{Code, Plugin, Runtime};

#[derive(Args)]
pub(in crate::cli) struct Build {
    /// The project's folder
    #[arg(value_name = "DIR", default_value = ".")]
    folder: PathBuf,
    /// Keep running, and build again whenever a source file changes
    #[arg(long)]
    watch: bool,
    /// Install what the build lacks without asking
    #[arg(short, long)]
    yes: bool,
}

impl Build {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let language = language::of_project(&self.folder)?;
        let runtime = Runtime::new()?;
        if !self.watch {
            return self.build(language, &runtime).await;
        }
        loop {
            // Noted first, so that a save during the build leads to another.
            let sources = watch::Sources::of(&self.folder, language);
            if let Err(error) = self.build(language, &runtime).await {
                eprintln!("error: {error:#}");
            }
            print("Waiting for changes. Ctrl-C stops.");
            sources.wait_for_change();
        }
    }

    async fn build(&self, language: &Language, runtime: &Arc<Runtime>) -> anyhow::Result<()> {
        let mut component = (language.build)(&self.folder, self.yes)?;
        let path = self.folder.join(COMPONENT);
        let shown = path.strip_prefix(".").unwrap_or(&path).display();
        let refuse =
            |cause| anyhow!("what was built will not load, so {shown} is left as it is: {cause}");
        let code = runtime.compile(&component).map_err(refuse)?;
        let schema = Plugin::settings_schema(runtime, code).await.map_err(refuse)?;
        let schema = schema.map(|json| serde_json::from_str(&json)).transpose();
        let settings = schema.context("the schema of the filter's settings is not JSON")?;
        Manifest { settings, ..(language.describe)(&self.folder)? }.append_to(&mut component);
        Manifest::split(&component).map_err(refuse)?;
        if Code::read(&path).is_ok_and(|current| current == component) {
            print(format_args!("{shown} is up to date"));
            return Ok(());
        }
        replace(&path, &component).with_context(|| format!("cannot write {shown}"))?;
        print(format_args!("Built {shown} ({})", readable_size(component.len())));
        Ok(())
    }
}

/// By a rename, so that a gateway never reads half of it.
pub(super) fn replace(path: &Path, content: &[u8]) -> std::io::Result<()> {
    let folder = path.parent().filter(|it| *it != Path::new("")).unwrap_or(Path::new("."));
    // The umask narrows these, as for any new file.
    let permissions =
        fs::metadata(path).map_or(Permissions::from_mode(0o666), |it| it.permissions());
    let mut draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
    draft.write_all(content)?;
    draft.persist(path)?;
    Ok(())
}
