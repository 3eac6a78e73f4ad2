//! Checks the signatures that cosign makes with a key, in its bundle format and in its older one.
//! No transparency log is asked: the key alone is trusted.

use aws_lc_rs::signature::{self, UnparsedPublicKey, VerificationAlgorithm};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use oci_client::Reference;
use serde_json::Value;
use x509_parser::prelude::{FromDer, SubjectPublicKeyInfo};

use super::{MANIFEST_TIME, Manifest, Registry, within};
use crate::config::oci::SigningKey;

const BUNDLE_TYPE: &str = "application/vnd.dev.sigstore.bundle";
const SIGNATURE_ANNOTATION: &str = "dev.cosignproject.cosign/signature";
/// The same key may also sign attestations, such as the report of a failed scan.
const PREDICATE_TYPE: &str = "https://sigstore.dev/cosign/sign/v1";
const STATEMENT_TYPE: &str = "application/vnd.in-toto+json";
/// Of each format. The newest count.
const MAX_SIGNATURES: usize = 32;
const MAX_BYTES: usize = 1 << 20;

pub(super) async fn verify(
    registry: &Registry,
    digest: &str,
    key: &SigningKey,
) -> Result<(), String> {
    let own = &registry.reference;
    let subject = own.clone_with_digest(digest.into());
    let referrers = within(MANIFEST_TIME, registry.client.pull_referrers(&subject, None)).await;
    let mut found = 0;
    for referrer in
        referrers.iter().flat_map(|index| index.manifests.iter().rev()).take(MAX_SIGNATURES)
    {
        let Ok(Manifest { layers, .. }) =
            registry.manifest_of(&own.clone_with_digest(referrer.digest.clone())).await
        else {
            continue;
        };
        if let Some(layer) = layers.first().filter(|it| it.media_type.starts_with(BUNDLE_TYPE)) {
            found += 1;
            let bundle = registry.blob(layer, MAX_BYTES).await.unwrap_or_default();
            if bundle_signs(&bundle, digest, key).is_some() {
                return Ok(());
            }
        }
    }
    let tag = format!("{}.sig", digest.replace(':', "-"));
    let older = Reference::with_tag(own.registry().into(), own.repository().into(), tag);
    let older = registry.manifest_of(&older).await.map(|it| it.layers).unwrap_or_default();
    for layer in older.iter().rev().take(MAX_SIGNATURES) {
        found += 1;
        let signature = layer.annotations.as_ref().and_then(|it| it.get(SIGNATURE_ANNOTATION));
        let payload = registry.blob(layer, MAX_BYTES).await.unwrap_or_default();
        let claim: Value = serde_json::from_slice(&payload).unwrap_or_default();
        if signature.is_some_and(|signature| is_by(key, &payload, signature))
            && claim["critical"]["image"]["docker-manifest-digest"] == digest
            && claim["critical"]["type"] == "cosign container image signature"
        {
            return Ok(());
        }
    }
    let state = if found == 0 { "is not signed" } else { "has no signature by this key" };
    Err(format!("{digest} {state}; sign it with `cosign sign --key cosign.key`"))
}

/// The bundle holds a DSSE envelope, around an in-toto statement about the artifact.
fn bundle_signs(bundle: &[u8], digest: &str, key: &SigningKey) -> Option<()> {
    let bundle: Value = serde_json::from_slice(bundle).ok()?;
    let envelope = &bundle["dsseEnvelope"];
    let payload = STANDARD.decode(envelope["payload"].as_str()?).ok()?;
    let head = format!("DSSEv1 {} {STATEMENT_TYPE} {} ", STATEMENT_TYPE.len(), payload.len());
    let signed = [head.as_bytes(), &payload].concat();
    let mut signatures = envelope["signatures"]
        .as_array()?
        .iter()
        .take(MAX_SIGNATURES)
        .filter_map(|it| it["sig"].as_str());
    signatures.find(|signature| is_by(key, &signed, signature))?;
    let statement: Value = serde_json::from_slice(&payload).ok()?;
    let is_it =
        |subject: &Value| subject["digest"]["sha256"].as_str() == digest.strip_prefix("sha256:");
    (statement["predicateType"] == PREDICATE_TYPE
        && statement["subject"].as_array()?.iter().any(is_it))
    .then_some(())
}

fn is_by(key: &SigningKey, message: &[u8], signature: &str) -> bool {
    let algorithms: [&'static dyn VerificationAlgorithm; 5] = [
        &signature::ECDSA_P256_SHA256_ASN1,
        &signature::ECDSA_P384_SHA384_ASN1,
        &signature::ECDSA_P384_SHA256_ASN1,
        &signature::RSA_PKCS1_2048_8192_SHA256,
        &signature::ED25519,
    ];
    let (Ok((_, key)), Ok(signature)) =
        (SubjectPublicKeyInfo::from_der(&key.0), STANDARD.decode(signature))
    else {
        return false;
    };
    // A key's bytes are well-formed only for the algorithms of its own kind.
    let verifies = |algorithm| {
        UnparsedPublicKey::new(algorithm, &key.subject_public_key.data)
            .verify(message, &signature)
            .is_ok()
    };
    algorithms.into_iter().any(verifies)
}
