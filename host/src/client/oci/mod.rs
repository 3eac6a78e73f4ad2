//! Pushes and pulls components, as OCI artifacts in the CNCF's format for Wasm.

mod cosign;

use std::time::Duration;

use docker_credential::{CredentialRetrievalError, DockerCredential};
use futures_util::TryStreamExt;
use oci_client::client::{ClientConfig, ClientProtocol, Config, ImageLayer};
use oci_client::errors::OciDistributionError;
use oci_client::manifest::{OCI_IMAGE_MEDIA_TYPE, OciDescriptor, OciImageManifest};
use oci_client::secrets::RegistryAuth;
use oci_client::{Client, Reference};

use crate::config::oci::{Artifact, SigningKey};
use crate::runtime::hash::Hash;

const CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";
const LAYER_TYPE: &str = "application/wasm";
const CONNECT_TIME: Duration = Duration::from_secs(10);
const MANIFEST_TIME: Duration = Duration::from_secs(20);
const BLOB_TIME: Duration = Duration::from_secs(120);
const PUSH_TIME: Duration = Duration::from_secs(600);
const MAX_MESSAGE_CHARS: usize = 400;

pub(crate) struct Registry {
    client: Client,
    credentials: RegistryAuth,
    reference: Reference,
}

pub(crate) struct Manifest {
    /// `sha256:HEX`, of the bytes that came.
    pub(crate) digest: String,
    layers: Vec<OciDescriptor>,
}

impl Registry {
    /// Reads Docker's credentials anew, so that a rotated password is picked up.
    pub(crate) async fn of(artifact: &Artifact) -> Result<Self, String> {
        let reference = artifact.reference.clone();
        let registry = reference.registry().to_owned();
        // A credential helper is a program, and may take its time.
        let asking = tokio::task::spawn_blocking(move || credentials(&registry));
        let asked = tokio::time::timeout(MANIFEST_TIME, asking).await;
        let credentials = asked
            .ok()
            .and_then(Result::ok)
            .ok_or("Docker's credential helper does not answer")??;
        // The library's HTTP client takes the process's default. A second call changes nothing.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
        let config = ClientConfig {
            protocol: if artifact.is_plain { ClientProtocol::Http } else { ClientProtocol::Https },
            connect_timeout: Some(CONNECT_TIME),
            use_monolithic_push: true,
            ..ClientConfig::default()
        };
        Ok(Self { client: config.try_into().map_err(explain)?, credentials, reference })
    }

    /// `config` is the artifact's JSON. Gives the manifest's digest.
    pub(crate) async fn push(&self, component: Vec<u8>, config: Vec<u8>) -> Result<String, String> {
        let title = [("org.opencontainers.image.title".into(), "plugin.wasm".into())];
        let layers = [ImageLayer::new(component, LAYER_TYPE.into(), Some(title.into()))];
        let config = Config::new(config, CONFIG_TYPE.into(), None);
        let mut manifest = OciImageManifest::build(&layers, &config, None);
        manifest.media_type = Some(OCI_IMAGE_MEDIA_TYPE.into());
        let bytes = serde_json::to_vec(&manifest).map_err(|cause| cause.to_string())?;
        let (digest, kind) =
            (digest_of(&bytes), http::HeaderValue::from_static(OCI_IMAGE_MEDIA_TYPE));
        let (client, reference) = (&self.client, &self.reference);
        client.store_auth_if_needed(reference.resolve_registry(), &self.credentials).await;
        let push = async {
            client.push_blob(reference, layers[0].data.clone(), &manifest.layers[0].digest).await?;
            client.push_blob(reference, config.data, &manifest.config.digest).await?;
            client.push_manifest_raw(reference, bytes, kind).await
        };
        within(PUSH_TIME, push).await.map(|_| digest)
    }

    /// What the reference stands for now.
    pub(crate) async fn manifest(&self) -> Result<Manifest, String> {
        self.manifest_of(&self.reference).await
    }

    /// With a key, nothing is downloaded unless the manifest is signed with it.
    pub(crate) async fn component(
        &self,
        manifest: &Manifest,
        signed_by: Option<&SigningKey>,
        limit: usize,
    ) -> Result<Vec<u8>, String> {
        if let Some(key) = signed_by {
            cosign::verify(self, &manifest.digest, key).await?;
        }
        match &manifest.layers[..] {
            [layer] if layer.media_type == LAYER_TYPE => self.blob(layer, limit).await,
            _ => Err(format!(
                "it is no Wasm artifact, which has one layer of the type {LAYER_TYPE}; push it \
                 with `gatewright plugin push`"
            )),
        }
    }

    async fn manifest_of(&self, reference: &Reference) -> Result<Manifest, String> {
        let pull =
            self.client.pull_manifest_raw(reference, &self.credentials, &[OCI_IMAGE_MEDIA_TYPE]);
        // The digest that the registry states is not believed.
        let (bytes, _) = within(MANIFEST_TIME, pull).await?;
        let digest = digest_of(&bytes);
        if reference.digest().is_some_and(|pinned| pinned != digest) {
            return Err(format!("the registry has altered it: its digest is {digest}"));
        }
        let parsed = serde_json::from_slice::<OciImageManifest>(&bytes);
        Ok(Manifest { digest, layers: parsed.map_err(|_| "it is no artifact with layers")?.layers })
    }

    async fn blob(&self, layer: &OciDescriptor, limit: usize) -> Result<Vec<u8>, String> {
        let size = usize::try_from(layer.size).ok().filter(|size| *size <= limit);
        let size =
            size.ok_or_else(|| format!("it has {} bytes, and may have {limit}", layer.size))?;
        let pull = async {
            // By its digest alone, since a descriptor may name other servers to ask.
            let mut stream =
                self.client.pull_blob_stream(&self.reference, layer.digest.as_str()).await?;
            let mut bytes = Vec::new();
            // An altered blob ends in an error, which the comparison below words better.
            while let Some(chunk) = stream
                .try_next()
                .await
                .or_else(|cause| if bytes.len() == size { Ok(None) } else { Err(cause) })?
            {
                bytes.extend_from_slice(&chunk);
                if bytes.len() > size {
                    break;
                }
            }
            Ok(bytes)
        };
        let bytes = within(BLOB_TIME, pull).await?;
        let is_whole = bytes.len() == size && digest_of(&bytes) == layer.digest;
        is_whole
            .then_some(bytes)
            .ok_or_else(|| "the registry has altered it: it is not what its manifest says".into())
    }
}

fn digest_of(bytes: &[u8]) -> String {
    format!("sha256:{}", Hash::of(bytes))
}

async fn within<T>(
    time: Duration,
    call: impl Future<Output = Result<T, OciDistributionError>>,
) -> Result<T, String> {
    let outcome = tokio::time::timeout(time, call).await;
    outcome.map_err(|_| format!("the registry took over {} s", time.as_secs()))?.map_err(explain)
}

fn credentials(registry: &str) -> Result<RegistryAuth, String> {
    let server = if registry == "docker.io" { "https://index.docker.io/v1/" } else { registry };
    match docker_credential::get_credential(server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            Ok(RegistryAuth::Basic(user, password))
        }
        // Azure's registry takes its token as the password of this user.
        Ok(DockerCredential::IdentityToken(token)) => {
            Ok(RegistryAuth::Basic("00000000-0000-0000-0000-000000000000".into(), token))
        }
        Err(
            CredentialRetrievalError::CredentialDecodingError
            | CredentialRetrievalError::CredentialMismatchError,
        ) => Err(format!("Docker's config.json has a damaged entry for {registry}; log in again")),
        // A helper also fails when it has nothing for the registry, which may be a public one.
        Err(_) => Ok(RegistryAuth::Anonymous),
    }
}

/// What a registry writes is cut short, and a signed address of its storage is left out.
fn explain(error: OciDistributionError) -> String {
    const LOG_IN: &str = "the registry refuses access; run `docker login` or `oras login`, or point DOCKER_CONFIG at the folder of a config.json";
    let text = match error {
        OciDistributionError::UnauthorizedError { .. }
        | OciDistributionError::AuthenticationFailure(_)
        | OciDistributionError::ServerError { code: 401 | 403, .. } => LOG_IN.into(),
        OciDistributionError::RegistryError { envelope, .. } => {
            let errors = envelope.errors.iter().map(|error| error.message.as_str());
            format!("the registry says: {}", Vec::from_iter(errors).join(", "))
        }
        OciDistributionError::ServerError { code, .. } => format!("the registry answers {code}"),
        OciDistributionError::DigestError(_) => {
            "the registry has altered it: its digest differs".into()
        }
        OciDistributionError::RequestError(cause) => {
            format!("{:#}", anyhow::Error::new(cause.without_url()))
        }
        other => other.to_string(),
    };
    text.chars().take(MAX_MESSAGE_CHARS).map(|c| if c.is_control() { ' ' } else { c }).collect()
}
