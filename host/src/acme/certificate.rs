//! A certificate that an authority has issued, and the proof that answers its challenge.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::client::tls;
use crate::runtime::hash::Hash;

const FORMAT_VERSION: u32 = 1;

/// A stored format, as JSON in the data folder and in Redis.
#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    directory: String,
    /// PEM, as is `key`.
    chain: String,
    key: String,
}

pub(super) struct Issued {
    /// As it is stored. It holds the private key.
    pub(super) text: String,
    pub(super) directory: String,
    pub(super) key: Arc<CertifiedKey>,
    pub(super) not_before: Timestamp,
    pub(super) not_after: Timestamp,
}

/// Shows the authority that the gateway serves a domain, by either kind of challenge.
pub(super) struct Proof {
    /// The challenge's token, a dot, and the thumbprint of the account's key.
    pub(super) key_authorization: String,
    pub(super) certificate: Arc<CertifiedKey>,
}

impl Issued {
    pub(super) fn new(directory: &str, chain: String, key: String) -> anyhow::Result<Self> {
        let stored = Stored { version: FORMAT_VERSION, directory: directory.into(), chain, key };
        Self::parse(serde_json::to_string(&stored)?)
    }

    /// An error quotes nothing of the text.
    pub(super) fn parse(text: String) -> anyhow::Result<Self> {
        const DAMAGED: &str = "the certificate is damaged";
        let stored: Stored = serde_json::from_str(&text).ok().context(DAMAGED)?;
        ensure!(stored.version == FORMAT_VERSION, "a later release has stored the certificate");
        let chain = CertificateDer::pem_slice_iter(stored.chain.as_bytes());
        let chain = chain.collect::<Result<Vec<_>, _>>().ok().context(DAMAGED)?;
        let key = PrivateKeyDer::from_pem_slice(stored.key.as_bytes()).ok().context(DAMAGED)?;
        let (_, own) = x509_parser::parse_x509_certificate(chain.first().context(DAMAGED)?)?;
        Ok(Self {
            not_before: Timestamp::from_second(own.validity().not_before.timestamp())?,
            not_after: Timestamp::from_second(own.validity().not_after.timestamp())?,
            key: Arc::new(CertifiedKey::from_der(chain, key, &tls::provider())?),
            directory: stored.directory,
            text,
        })
    }

    /// How long until only one in `parts` of its life is left.
    pub(super) fn until_last(&self, parts: i32) -> Duration {
        let last_part = self.not_before.duration_until(self.not_after) / parts;
        (Timestamp::now().duration_until(self.not_after) - last_part).try_into().unwrap_or_default()
    }
}

impl Proof {
    pub(super) fn new(domain: &str, key_authorization: String) -> anyhow::Result<Self> {
        let mut params = CertificateParams::new([domain.to_owned()])?;
        let digest = Hash::of(&key_authorization);
        params.custom_extensions.push(CustomExtension::new_acme_identifier(&digest.0));
        let pair = KeyPair::generate()?;
        let chain = vec![params.self_signed(&pair)?.der().clone()];
        let key = tls::provider().key_provider.load_private_key(pair.into())?;
        // `from_der` would refuse the certificate for its critical extension.
        Ok(Self { key_authorization, certificate: Arc::new(CertifiedKey::new(chain, key)) })
    }

    pub(super) fn for_http(&self, token: &str) -> Option<String> {
        let (own, _) = self.key_authorization.split_once('.')?;
        (own == token).then(|| self.key_authorization.clone())
    }
}
