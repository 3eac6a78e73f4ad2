//! Authenticated encryption under a key that is derived from a secret.
//!
//! Cookies and the outbox store its output, so this is a stored format: a 12-byte nonce, then the
//! text under AES-256-GCM-SIV. The key is derived by HKDF-SHA256.

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};

pub(crate) struct Cipher(LessSafeKey);

impl Cipher {
    /// Each `salt` and `info` gives another key for the same secret.
    pub(crate) fn derive(secret: &str, salt: &str, info: &str) -> Result<Self, Unspecified> {
        let extracted = Salt::new(HKDF_SHA256, salt.as_bytes()).extract(secret.as_bytes());
        let key = UnboundKey::from(extracted.expand(&[info.as_bytes()], &AES_256_GCM_SIV)?);
        Ok(Self(LessSafeKey::new(key)))
    }

    /// The result decrypts only with the same `associated` data.
    pub(crate) fn encrypt(
        &self,
        associated: &str,
        mut text: Vec<u8>,
    ) -> Result<Vec<u8>, Unspecified> {
        let mut nonce = [0; NONCE_LEN];
        aws_lc_rs::rand::fill(&mut nonce)?;
        let unique = Nonce::assume_unique_for_key(nonce);
        self.0.seal_in_place_append_tag(unique, Aad::from(associated), &mut text)?;
        Ok([&nonce[..], &text].concat())
    }

    /// None if another key encrypted it, or it has been changed.
    pub(crate) fn decrypt(&self, associated: &str, stored: &[u8]) -> Option<Vec<u8>> {
        let (nonce, encrypted) = stored.split_first_chunk::<NONCE_LEN>()?;
        let (nonce, mut text) = (Nonce::assume_unique_for_key(*nonce), encrypted.to_vec());
        let length = self.0.open_in_place(nonce, Aad::from(associated), &mut text).ok()?.len();
        text.truncate(length);
        Some(text)
    }
}
