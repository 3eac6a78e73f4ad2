//! Where an artifact is in an OCI registry, and what vouches for it.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use oci_client::Reference;
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;

use super::{ConfigError, FilePath, Located, file};
use crate::runtime::hash::Hash;

const MAX_KEY_BYTES: usize = 64 << 10;
const EXAMPLE: &str = "write it like registry.example.com/team/name:1.4";

/// `REGISTRY/NAME[:TAG][@sha256:HEX]`, perhaps after `http://` or `https://`.
#[derive(Clone, PartialEq)]
pub(crate) struct Artifact {
    pub(crate) reference: Reference,
    /// Without TLS. That is the default for a registry on loopback, as in Docker.
    pub(crate) is_plain: bool,
}

/// A cosign public key, as the DER of its `SubjectPublicKeyInfo`.
#[derive(Clone, PartialEq)]
pub(crate) struct SigningKey(pub(crate) Vec<u8>);

/// It has a digest, a key, or both.
#[derive(Clone, PartialEq)]
pub(crate) struct OciSource {
    pub(crate) artifact: Artifact,
    pub(crate) signed_by: Option<SigningKey>,
}

impl FromStr for Artifact {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").unwrap_or(("oci", text));
        let registry = rest.split_once('/').map_or("", |(registry, _)| registry);
        if registry.contains('@') {
            return Err(
                "a reference takes no credentials; give them to `docker login` or `oras login`"
                    .into(),
            );
        }
        // Docker would take a name without a registry for one on its own hub.
        if !registry.contains(['.', ':']) && registry != "localhost" {
            return Err(format!("the reference names no registry; {EXAMPLE}"));
        }
        let reference = rest.parse().map_err(|cause| format!("{cause}; {EXAMPLE}"))?;
        let host = registry.rsplit_once(':').map_or(registry, |(host, _)| host);
        let is_loopback =
            host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback());
        match scheme {
            "oci" => Ok(Self { reference, is_plain: is_loopback }),
            "http" | "https" => Ok(Self { reference, is_plain: scheme == "http" }),
            _ => Err(format!("its scheme is none of oci, http and https; {EXAMPLE}")),
        }
    }
}

impl fmt::Display for Artifact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.reference.fmt(f)
    }
}

impl Artifact {
    pub(crate) fn pinned_to(mut self, digest: &str) -> Result<Self, String> {
        if digest.strip_prefix("sha256:").is_none_or(|digits| digits.parse::<Hash>().is_err()) {
            return Err(
                "expected sha256: and 64 hexadecimal digits, as `plugin push` prints them".into()
            );
        }
        let digest = digest.to_lowercase();
        if self.reference.digest().is_some_and(|own| own != digest) {
            return Err("the reference has another digest; keep one".into());
        }
        self.reference = self.reference.clone_with_digest(digest);
        Ok(self)
    }
}

impl SigningKey {
    pub(crate) fn from_pem(text: &str) -> Result<Self, &'static str> {
        let key = SubjectPublicKeyInfoDer::from_pem_slice(text.trim_start().as_bytes());
        key.map(|der| Self(der.to_vec())).map_err(|_| {
            "it holds no PUBLIC KEY in PEM; name the cosign.pub that `cosign generate-key-pair` writes"
        })
    }
}

impl OciSource {
    pub(super) fn check(
        oci: Located<String>,
        digest: Option<Located<String>>,
        signed_by: Option<Located<String>>,
    ) -> Result<Self, ConfigError> {
        let Located { value, location } = oci;
        let mut artifact: Artifact =
            value.parse().map_err(|cause| location.error(format!("oci: {cause}")))?;
        if let Some(Located { value, location }) = digest {
            artifact = artifact
                .pinned_to(&value)
                .map_err(|cause| location.error(format!("digest: {cause}")))?;
        }
        let key = |Located { value, location }: Located<String>| {
            let pem = match value.contains("-----BEGIN") {
                true => value,
                false => file::decode_lossy(
                    &FilePath::new(&value, location.clone()).read(MAX_KEY_BYTES)?,
                ),
            };
            SigningKey::from_pem(&pem)
                .map_err(|cause| location.error(format!("signed-by: {cause}")))
        };
        let signed_by = signed_by.map(key).transpose()?;
        if signed_by.is_none() && artifact.reference.digest().is_none() {
            let fix = "add digest = \"sha256:…\", as `plugin push` prints it, or signed-by = \"cosign.pub\"";
            return Err(location
                .error("whoever can push to a tag could change this plugin")
                .with_fix(fix));
        }
        Ok(Self { artifact, signed_by })
    }

    /// The same for sources that accept the same artifacts.
    pub(crate) fn identity(&self) -> Hash {
        let key = self.signed_by.as_ref().map_or(&[][..], |key| &key.0);
        Hash::of([self.artifact.to_string().as_bytes(), b"\n", key].concat())
    }
}
