//! `gatewright plugin build`

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use clap::Args;

use super::language::{self, Language};
use super::{COMPONENT, readable_size, watch};
use crate::cli::print;
use crate::sandbox::{Code, Runtime};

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
    pub(super) fn run(self) -> anyhow::Result<()> {
        let language = language::of_project(&self.folder)?;
        let runtime = Runtime::new(None)?;
        if !self.watch {
            return self.build(language, &runtime);
        }
        loop {
            // Noted first, so that a save during the build leads to another.
            let stamps = watch::stamps(&self.folder, language);
            if let Err(error) = self.build(language, &runtime) {
                eprintln!("error: {error:#}");
            }
            print("Waiting for changes. Ctrl-C stops.");
            watch::wait_for_change(&self.folder, language, &stamps);
        }
    }

    fn build(&self, language: &Language, runtime: &Runtime) -> anyhow::Result<()> {
        let component = (language.build)(&self.folder, self.yes)?;
        let path = self.folder.join(COMPONENT);
        let shown = path.strip_prefix(".").unwrap_or(&path).display();
        runtime.compile(&component).map_err(|cause| {
            anyhow!("what was built will not load, so {shown} is left as it is: {cause}")
        })?;
        if Code::read(&path).is_ok_and(|current| current == component) {
            print(format_args!("{shown} is up to date"));
            return Ok(());
        }
        replace(&self.folder, &path, &component)
            .with_context(|| format!("cannot write {shown}"))?;
        print(format_args!("Built {shown} ({})", readable_size(component.len())));
        Ok(())
    }
}

/// By a rename, so that a gateway never reads half of it.
fn replace(folder: &Path, path: &Path, content: &[u8]) -> std::io::Result<()> {
    // The umask narrows these, as for any new file.
    let permissions =
        fs::metadata(path).map_or(Permissions::from_mode(0o666), |it| it.permissions());
    let mut draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
    draft.write_all(content)?;
    draft.persist(path)?;
    Ok(())
}
