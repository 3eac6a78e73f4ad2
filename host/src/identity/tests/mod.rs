mod as_client;
mod configured_keys;
mod published_keys;

use std::sync::{Arc, LazyLock};

use aws_lc_rs::signature::{ECDSA_P521_SHA512_FIXED_SIGNING, EcdsaKeyPair};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use rcgen::KeyPair;
use serde_json::{Value, json};

use super::*;
use crate::config;
use crate::exchange::ClientCertificate;
use crate::runtime::fair_share::Owner;
use crate::state::{DataDir, Durable};

const BAD_SIGNATURE: Rejection = Rejection::Token("the token's signature is wrong");

/// Any audience will do, unless `table` names one.
fn settings(table: &str) -> config::Issuer {
    let audience = if table.contains("audience") { "" } else { "audience = '*'" };
    config::Issuer::from_toml("shop", &format!("{table}\n{audience}")).unwrap()
}

/// No test here revokes anything, so the folder is never made.
fn load(config: &config::Issuer) -> Result<Arc<Issuer>, config::ConfigError> {
    let durable = Durable::Folder(DataDir::new("no-data".into()));
    Issuer::new(config, &Arc::new(revocation::Revocations::new(&durable)), false).map(Arc::new)
}

fn issuer(table: &str) -> Arc<Issuer> {
    let issuer = load(&settings(table)).unwrap();
    issuer.start(&tokio::runtime::Handle::current());
    issuer
}

impl Issuer {
    async fn verify(
        &self,
        token: &str,
        certificate: Option<&ClientCertificate>,
    ) -> Result<Arc<Claims>, Rejection> {
        self.check(token, Check::Verify, certificate, Owner::default).await
    }
}

async fn subject(issuer: &Issuer, token: &str) -> Result<String, Rejection> {
    Ok(issuer.verify(token, None).await?.text("/sub").unwrap().into())
}

fn payload(iss: &str) -> Value {
    json!({ "iss": iss, "sub": "u1", "exp": jsonwebtoken::get_current_timestamp() + 600 })
}

/// Signs and publishes with another library than the one that verifies.
struct Signer {
    pair: Arc<KeyPair>,
    algorithm: Algorithm,
    id: Option<String>,
}

impl Signer {
    fn new(algorithm: Algorithm, id: Option<&str>) -> Self {
        static RSA: LazyLock<Arc<KeyPair>> =
            LazyLock::new(|| KeyPair::generate_for(&rcgen::PKCS_RSA_SHA256).unwrap().into());
        let generate = |kind| Arc::new(KeyPair::generate_for(kind).unwrap());
        let pair = match algorithm {
            Algorithm::ES256 => generate(&rcgen::PKCS_ECDSA_P256_SHA256),
            Algorithm::ES384 => generate(&rcgen::PKCS_ECDSA_P384_SHA384),
            Algorithm::EdDSA => {
                let pair = aws_lc_rs::signature::Ed25519KeyPair::generate().unwrap();
                Arc::new(KeyPair::try_from(pair.to_pkcs8v1().unwrap().as_ref()).unwrap())
            }
            _ => RSA.clone(),
        };
        Self { pair, algorithm, id: id.map(String::from) }
    }

    fn every_kind() -> [Self; 9] {
        use Algorithm::{ES256, ES384, EdDSA, PS256, PS384, PS512, RS256, RS384, RS512};
        [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA]
            .map(|algorithm| Self::new(algorithm, Some(&format!("{algorithm:?}"))))
    }

    fn key(&self) -> EncodingKey {
        let pkcs8 = self.pair.serialized_der();
        match self.algorithm {
            Algorithm::ES256 | Algorithm::ES384 => EncodingKey::from_ec_der(pkcs8),
            Algorithm::EdDSA => EncodingKey::from_ed_der(pkcs8),
            // It wants the PKCS #1 key, which follows a header of 26 bytes.
            _ => EncodingKey::from_rsa_der(&pkcs8[26..]),
        }
    }

    fn token(&self, payload: &Value) -> String {
        let mut header = Header::new(self.algorithm);
        header.kid.clone_from(&self.id);
        jsonwebtoken::encode(&header, payload, &self.key()).unwrap()
    }

    fn jwk(&self) -> Value {
        let mut jwk = Jwk::from_encoding_key(&self.key(), self.algorithm).unwrap();
        jwk.common.key_id.clone_from(&self.id);
        json!(jwk)
    }
}

/// jsonwebtoken has no ES512.
fn es512_token(pair: &KeyPair, payload: &Value) -> String {
    let parts = [json!({ "alg": "ES512" }), payload.clone()];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P521_SHA512_FIXED_SIGNING, &pair.serialize_der());
    let signature = key.unwrap().sign(&aws_lc_rs::rand::SystemRandom::new(), signed.as_bytes());
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature.unwrap()))
}
