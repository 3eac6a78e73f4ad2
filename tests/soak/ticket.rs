//! What a request carries. All of it follows from its number, so both ends can check it.

use serde_json::json;

use super::neighbour;
use crate::support::*;

const USERS: u64 = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Ticket(pub(super) u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Conduct {
    Honest,
    /// Makes a filter do this.
    Provokes(&'static str),
    UnknownKey,
    NoToken,
    ForgedToken,
    ExpiredToken,
}

/// For each user: a good token, one signed with the wrong key, and one that has expired.
pub(super) struct Tokens(Vec<[String; 3]>);

impl Ticket {
    fn dice(self, purpose: u64) -> fastrand::Rng {
        fastrand::Rng::with_seed(self.0 * 4 + purpose)
    }

    fn user_number(self) -> u64 {
        self.dice(0).u64(..USERS)
    }

    pub(super) fn user(self) -> String {
        user(self.user_number())
    }

    pub(super) fn conduct(self) -> Conduct {
        match self.dice(1).u32(..1000) {
            0..2 => Conduct::Provokes("spin"),
            2..10 => Conduct::Provokes("panic"),
            10..12 => Conduct::Provokes("hog-memory"),
            12..40 => Conduct::UnknownKey,
            40..70 => Conduct::NoToken,
            70..100 => Conduct::ForgedToken,
            100..130 => Conduct::ExpiredToken,
            _ => Conduct::Honest,
        }
    }

    fn takes_gzip(self) -> bool {
        self.dice(3).u32(..10) == 0
    }

    pub(super) fn body(self, length: usize) -> Vec<u8> {
        let mut body = vec![0; length];
        self.dice(2).fill(&mut body);
        body
    }

    /// What the service answers to a body.
    pub(super) fn answer_to(self, body: &[u8]) -> Vec<u8> {
        [format!("{} {} ", self.0, self.user()).as_bytes(), body].concat()
    }

    pub(super) fn headers(self, tokens: &Tokens, body: &[u8]) -> Vec<(&'static str, String)> {
        let [good, forged, expired] = &tokens.0[self.user_number() as usize];
        let (user, token) = match self.conduct() {
            Conduct::UnknownKey => (user(USERS), Some(good)),
            Conduct::NoToken => (self.user(), None),
            Conduct::ForgedToken => (self.user(), Some(forged)),
            Conduct::ExpiredToken => (self.user(), Some(expired)),
            Conduct::Honest | Conduct::Provokes(_) => (self.user(), Some(good)),
        };
        let mut headers = vec![
            ("x-number", self.0.to_string()),
            ("x-checksum", sha256(body)),
            ("x-api-key", key(&user)),
            ("x-user-id", "impostor".into()),
        ];
        headers.extend(self.takes_gzip().then(|| ("accept-encoding", "gzip".into())));
        headers.extend(token.map(|token| ("authorization", format!("Bearer {token}"))));
        if let Conduct::Provokes(deed) = self.conduct() {
            headers.push(("x-misbehave", deed.into()));
        }
        headers
    }
}

impl Tokens {
    pub(super) fn from(issuer: &Issuer) -> Self {
        let tokens_of = |number| {
            let claims = |exp: u64| json!({ "sub": user(number), "aud": "soak", "exp": exp });
            let lasting = claims(now() + 30 * 86_400);
            let forged = SigningKey::number(1).sign_as("key-0", &issuer.claims(lasting.clone()));
            [issuer.token(lasting), forged, issuer.token(claims(now() - 3600))]
        };
        Self((0..USERS).map(tokens_of).collect())
    }
}

/// The neighbour has a good key and a good token.
pub(super) fn neighbours_credentials(issuer: &Issuer) -> [(&'static str, String); 2] {
    let claims = json!({ "sub": neighbour::NAME, "aud": "soak", "exp": now() + 30 * 86_400 });
    let token = format!("Bearer {}", issuer.token(claims));
    [("x-api-key", key(neighbour::NAME)), ("authorization", token)]
}

fn user(number: u64) -> String {
    format!("user-{number}")
}

pub(super) const KEY_START: &str = "the-secret-key-of-";

fn key(user: &str) -> String {
    format!("{KEY_START}{user}")
}

/// The `keys` of the `api-key` filter.
pub(super) fn key_list() -> String {
    let entry = |name: String| format!("{{ name = '{name}', sha256 = '{}' }}", sha256(key(&name)));
    let names = (0..USERS).map(user).chain([neighbour::NAME.into()]);
    names.map(entry).collect::<Vec<_>>().join(", ")
}
