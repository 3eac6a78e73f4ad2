//! An issuer's public key, read from PEM.

use aws_lc_rs::rsa;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use x509_parser::prelude::{FromDer, X509Certificate};

use super::key::{Family, Key, is_usable_modulus};

/// Takes a public key or a certificate. The line breaks may be missing, as they often are from an
/// environment variable.
pub(super) fn public_key(text: &str) -> Result<Key, &'static str> {
    let der = first_block(text).ok_or("public-key is not valid PEM")?;
    let der = X509Certificate::from_der(&der)
        .map_or(&*der, |(_, cert)| cert.tbs_certificate.subject_pki.raw);
    if let Ok(key) = rsa::PublicKey::from_der(der)
        && !is_usable_modulus(key.modulus().big_endian_without_leading_zero())
    {
        return Err("public-key is an RSA key of under 2048 or over 8192 bits");
    }
    [Family::Rsa, Family::P256, Family::P384, Family::P521, Family::Ed25519]
        .into_iter()
        // Any 32 bytes would pass for a bare Ed25519 key.
        .filter(|_| der.len() > 32)
        .find_map(|family| Key::bare(family, der))
        .ok_or("public-key holds no key of a supported kind")
}

fn first_block(text: &str) -> Option<Vec<u8>> {
    let body = text.split_once("-----BEGIN ")?.1.split("-----").nth(1)?;
    STANDARD.decode(body.replace("\\n", "").split_whitespace().collect::<String>()).ok()
}
