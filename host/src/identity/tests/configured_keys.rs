use rcgen::PublicKeyData;

use super::*;

fn with_public_key(pem: &str) -> Arc<Issuer> {
    issuer(&format!("public-key = '''{pem}'''"))
}

fn pem(label: &str, der: &[u8]) -> String {
    let body = base64::engine::general_purpose::STANDARD.encode(der);
    format!("-----BEGIN {label}-----{body}-----END {label}-----")
}

#[tokio::test]
async fn a_public_key_or_its_certificate_verifies_its_own_tokens_and_no_others() {
    let stranger = Signer::new(Algorithm::ES256, None).token(&payload("x"));
    for signer in Signer::every_kind() {
        let certificate = rcgen::CertificateParams::default().self_signed(&*signer.pair).unwrap();
        let key = pem("PUBLIC KEY", &signer.pair.subject_public_key_info());
        for text in [key, certificate.pem()] {
            let issuer = with_public_key(&text);
            let token = signer.token(&payload("x"));
            assert_eq!(subject(&issuer, &token).await.unwrap(), "u1");
            let verify = || issuer.verify(&token, None);
            assert!(Arc::ptr_eq(&verify().await.unwrap(), &verify().await.unwrap()), "cached");
            assert_eq!(subject(&issuer, &stranger).await, Err(BAD_SIGNATURE));
        }
    }
}

#[tokio::test]
async fn p521_and_pkcs1_keys_are_read() {
    let pair = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P521_SHA512).unwrap();
    let token = es512_token(&pair, &payload("x"));
    assert!(with_public_key(&pair.public_key_pem()).verify(&token, None).await.is_ok());

    let signer = Signer::new(Algorithm::RS256, None);
    let issuer = with_public_key(&pem("RSA PUBLIC KEY", signer.pair.der_bytes()));
    assert!(issuer.verify(&signer.token(&payload("x")), None).await.is_ok());
}

#[tokio::test]
async fn a_public_key_is_never_used_as_a_secret() {
    let pair = Signer::new(Algorithm::RS256, None).pair;
    let issuer = with_public_key(&pair.public_key_pem());
    for secret in [pair.public_key_pem().into_bytes(), pair.subject_public_key_info()] {
        let key = EncodingKey::from_secret(&secret).unwrap();
        let token = jsonwebtoken::encode(&Header::default(), &payload("x"), &key).unwrap();
        assert_eq!(subject(&issuer, &token).await, Err(BAD_SIGNATURE));
    }
}

#[test]
fn an_unusable_public_key_is_refused_with_its_place() {
    let rsa_1024 = [&[0x30, 0x81, 0x89, 2, 0x81, 0x81, 0][..], &[0xff; 128], &[2, 3, 1, 0, 1]];
    for (text, cause) in [
        ("-----BEGIN PUBLIC KEY-----!".into(), "not valid PEM"),
        (pem("PUBLIC KEY", &[7; 32]), "no key of a supported kind"),
        (pem("RSA PUBLIC KEY", &rsa_1024.concat()), "under 2048"),
    ] {
        let config = settings(&format!("public-key = '{text}'"));
        let error = load(&config).err().unwrap().to_string();
        assert!(error.starts_with("gateway.toml:1:") && error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn an_id_token_or_an_oversized_one_is_no_access_token() {
    let signer = Signer::new(Algorithm::ES256, None);
    let issuer = with_public_key(&signer.pair.public_key_pem());
    let mut claims = payload("me");
    (claims["typ"], claims["aud"], claims["azp"]) =
        ("ID".into(), json!(["web", "api"]), "web".into());
    let token = signer.token(&claims);
    assert!(issuer.verify_id_token(&token, "web").await.is_ok());
    assert!(issuer.verify(&token, None).await.is_err(), "it entered the access tokens' cache");

    let oversized = signer.token(&payload(&"x".repeat(25_000)));
    assert_eq!(subject(&issuer, &oversized).await, Err(Rejection::Token("the token is too large")));
}
