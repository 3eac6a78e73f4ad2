//! Whether one logout has ended one token.

use std::time::{Duration, Instant};

use super::Revocation;
use crate::identity::Claims;

/// An issuer reports a logout before completing it, so introspection may briefly still call the
/// tokens active. An answer given within this time of a logout is trusted only until the time is
/// up.
const TIME_TO_FINISH: Duration = Duration::from_secs(3);

/// What a token or a cookie says of the login that it came from.
#[derive(Default)]
pub(in crate::identity) struct Login<'a> {
    pub(in crate::identity) sid: Option<&'a str>,
    pub(in crate::identity) sub: Option<&'a str>,
    /// When the issuer made the token, by its own clock.
    pub(in crate::identity) iat: Option<u64>,
    /// The client that the token was issued to.
    pub(in crate::identity) client: Option<&'a str>,
    /// When the issuer was asked about the token, and called it active.
    pub(in crate::identity) confirmed_at: Option<Instant>,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::identity) enum LoginStatus {
    Active,
    /// Counts as ended, unless the issuer calls the token active.
    InDoubt,
    Ended,
}

pub(in crate::identity) fn login_of(claims: &Claims) -> Login<'_> {
    let text = |pointer| claims.text(pointer).filter(|text| !text.is_empty());
    let time = |pointer| text(pointer)?.parse::<f64>().ok().map(|time| time as u64);
    Login {
        // Older Keycloaks send only `session_state`, and Amazon Cognito only `origin_jti`.
        sid: ["/sid", "/session_state", "/origin_jti"].into_iter().find_map(text),
        sub: text("/sub"),
        // `auth_time` is a safe fallback, since no token is issued before its login.
        iat: time("/iat").or_else(|| time("/auth_time")),
        client: text("/azp").or_else(|| text("/client_id")),
        confirmed_at: claims.confirmed_at,
    }
}

impl Login<'_> {
    /// `logout` names this login's session or user, and became known here at `learned`.
    ///
    /// Keycloak keeps a `sid` in use after a logout: for offline tokens, for the other clients when
    /// one loses its consent, and for the browser's next login.
    pub(super) fn after(&self, logout: &Revocation, learned: Instant) -> LoginStatus {
        let Some(iat) = self.iat else { return LoginStatus::Ended };
        if iat > logout.at {
            return LoginStatus::Active;
        }
        let Some((own, logged_out)) = self.client.zip(logout.client.as_deref()) else {
            return LoginStatus::Ended;
        };
        // Times are whole seconds, so a token from the logout's own second may be newer than it.
        if own == logged_out && iat < logout.at {
            return LoginStatus::Ended;
        }
        let finished = learned + TIME_TO_FINISH;
        match self.confirmed_at {
            Some(at) if at >= finished || at > learned && Instant::now() < finished => {
                LoginStatus::Active
            }
            _ => LoginStatus::InDoubt,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::Claim;
    use super::*;

    #[test]
    fn an_answer_from_just_after_a_logout_stops_counting() {
        let (issuer, value, client) = ("me".into(), "s".into(), Some("web".into()));
        let logout = Revocation { issuer, claim: Claim::Sid, value, client, at: 20, until: 99 };
        let learned = Instant::now().checked_sub(2 * TIME_TO_FINISH).unwrap();
        let status = |delay| {
            let confirmed_at = Some(learned + delay);
            let login =
                Login { iat: Some(10), client: Some("app"), confirmed_at, ..Login::default() };
            login.after(&logout, learned)
        };

        assert_eq!(status(TIME_TO_FINISH / 2), LoginStatus::InDoubt);
        assert_eq!(status(TIME_TO_FINISH), LoginStatus::Active);
    }
}
