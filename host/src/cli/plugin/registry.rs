//! `gatewright plugin push` and `pull`

use std::path::PathBuf;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use serde_json::json;

use super::build::replace;
use super::{COMPONENT, read_component, readable_size, will_not_load};
use crate::cli::print;
use crate::client::oci::Registry;
use crate::config::file;
use crate::config::oci::{Artifact, SigningKey};
use crate::runtime::hash::Hash;
use crate::sandbox::{Code, Runtime};

#[derive(Args)]
pub(in crate::cli) struct Push {
    /// Such as registry.example.com/team/name:1.4
    #[arg(value_name = "REF")]
    reference: String,
    /// The component
    #[arg(default_value = COMPONENT)]
    file: PathBuf,
}

#[derive(Args)]
pub(in crate::cli) struct Pull {
    /// Such as registry.example.com/team/name:1.4, or …/name@sha256:HEX
    #[arg(value_name = "REF")]
    reference: String,
    /// The digest that it must have, as sha256:HEX
    #[arg(long)]
    digest: Option<String>,
    /// The cosign public key that must have signed it
    #[arg(long, value_name = "FILE")]
    signed_by: Option<PathBuf>,
    /// Where to write the component. Default: NAME.wasm
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Push {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let artifact: Artifact = self.reference.parse().map_err(anyhow::Error::msg)?;
        ensure!(artifact.reference.digest().is_none(), "a push needs a tag, and gives the digest");
        let bytes = read_component(&self.file)?;
        let code = Runtime::new()?.compile(&bytes).map_err(|it| will_not_load(&self.file, &it))?;
        // The file's time, so that a second push of it has the same digest and signatures.
        let created = jiff::Timestamp::try_from(std::fs::metadata(&self.file)?.modified()?)?;
        let config = json!({
            "created": created.to_string(),
            "architecture": "wasm",
            "os": "wasip2",
            "layerDigests": [format!("sha256:{}", Hash::of(&bytes))],
            "component": { "imports": code.imports, "exports": code.exports },
        });
        let size = readable_size(bytes.len());
        let push =
            async { Registry::of(&artifact).await?.push(bytes, config.to_string().into()).await };
        let digest = push.await.map_err(|cause| anyhow!("cannot push {artifact}: {cause}"))?;
        eprintln!("Pushed {artifact} ({size}). Its digest:");
        print(digest);
        Ok(())
    }
}

impl Pull {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let mut artifact: Artifact = self.reference.parse().map_err(anyhow::Error::msg)?;
        if let Some(digest) = &self.digest {
            artifact = artifact.pinned_to(digest).map_err(|cause| anyhow!("--digest: {cause}"))?;
        }
        let read_key = |path: &PathBuf| {
            let pem = file::read(path, file::MAX_DOCUMENT_BYTES).map_err(|cause| cause.to_string());
            let key = pem.and_then(|pem| Ok(SigningKey::from_pem(&file::decode_lossy(&pem))?));
            key.map_err(|cause| anyhow!("cannot use {}: {cause}", path.display()))
        };
        let key = self.signed_by.as_ref().map(read_key).transpose()?;
        let pull = async {
            let registry = Registry::of(&artifact).await?;
            let manifest = registry.manifest().await?;
            Ok((
                registry.component(&manifest, key.as_ref(), Code::MAX_BYTES).await?,
                manifest.digest,
            ))
        };
        let (bytes, digest) =
            pull.await.map_err(|cause: String| anyhow!("cannot pull {artifact}: {cause}"))?;
        let name = artifact.reference.repository().rsplit('/').next().unwrap_or_default();
        let path = self.output.unwrap_or_else(|| format!("{name}.wasm").into());
        replace(&path, &bytes).with_context(|| format!("cannot write {}", path.display()))?;
        if key.is_none() && artifact.reference.digest().is_none() {
            eprintln!(
                "warning: nothing vouches for it; pull with --digest or --signed-by to be sure of it"
            );
        }
        eprintln!("Wrote {} ({}). Its digest:", path.display(), readable_size(bytes.len()));
        print(digest);
        Ok(())
    }
}
