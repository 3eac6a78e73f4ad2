//! Asks an issuer whether a token is good (RFC 7662), and remembers the answer for a while.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Map, Value};

use super::provider::Provider;
use super::rules::{Rules, unix_time};
use super::{Claims, Rejection};
use crate::config::{self, issuer::OAuthClient};
use crate::runtime::deadline;
use crate::runtime::fair_share::{FairQueue, Owner};
use crate::runtime::sized_cache::{self, SizedCache};

const CACHE_BYTES: u64 = 32 << 20;
const TYPICAL_ENTRY_BYTES: u64 = 2 << 10;
const ENTRY_OVERHEAD: usize = 256;

/// Anyone can send made-up tokens, so this bounds what they cost the issuer.
const CALLS_AT_ONCE: usize = 64;
const MOST_WAITING: usize = 16_384;

/// Shorter than a hook's default time limit, so that the filter can still answer.
const LONGEST_WAIT: Duration = Duration::from_secs(6);

pub(super) struct Introspector {
    issuer: String,
    provider: Arc<Provider>,
    client: OAuthClient,
    believed_for: Duration,
    turns: FairQueue,
    /// By the token's hash.
    answers: SizedCache<Vec<u8>, IntrospectionResult>,
}

#[derive(Clone)]
struct IntrospectionResult {
    verdict: Result<Arc<Claims>, &'static str>,
    /// A monotonic time, since setting the wall clock back would keep a revoked token active.
    asked_at: Instant,
    /// When the token expires, in seconds since 1970.
    expiry: f64,
}

impl Introspector {
    /// None if the settings do not allow for introspection.
    pub(super) fn new(config: &config::Issuer, provider: &Arc<Provider>) -> Option<Self> {
        let client = config.client.clone().filter(|_| config.lack_for_introspection().is_none())?;
        let size = |_: &Vec<u8>, answer: &IntrospectionResult| {
            answer.verdict.as_ref().map_or(0, |claims| claims.bytes()) + ENTRY_OVERHEAD
        };
        Some(Self {
            issuer: config.name.value.clone(),
            provider: provider.clone(),
            client,
            believed_for: config.introspection_cache,
            turns: FairQueue::new(CALLS_AT_ONCE, MOST_WAITING, LONGEST_WAIT),
            answers: sized_cache::new(CACHE_BYTES / TYPICAL_ENTRY_BYTES, CACHE_BYTES, size),
        })
    }

    /// `signed` holds the token's own claims, if it is a JWT. The issuer's answer overrides them.
    pub(super) async fn check(
        &self,
        token: &str,
        signed: Option<&Claims>,
        rules: &Rules,
        owner: Owner,
    ) -> Result<Arc<Claims>, Rejection> {
        let hash = digest(&SHA256, token.as_bytes());
        let hash = hash.as_ref();
        match self.answers.get(hash) {
            Some(answer)
                if answer.asked_at.elapsed() < self.believed_for && unix_time() < answer.expiry =>
            {
                return answer.verdict.map_err(Rejection::Token);
            }
            Some(_) => drop(self.answers.remove(hash)),
            None => {}
        }
        // Requests with the same token share one call.
        let answer = self.answers.get_or_insert_async(hash, async {
            let busy = || "too many introspections are waiting".to_owned();
            let turn = self.turns.acquire(owner).await.ok_or_else(busy)?;
            tokio::select! {
                biased;
                answer = self.ask(token, signed, rules) => answer,
                () = turn.revoked() => Err(busy()),
            }
        });
        let answer = deadline::timeout(LONGEST_WAIT, answer).await;
        let answer = answer.unwrap_or_else(|_| Err(format!("no answer within {LONGEST_WAIT:?}")));
        let unavailable = |cause| {
            Rejection::Unavailable(format!(
                "cannot ask issuer {:?} about a token: {cause}",
                self.issuer
            ))
        };
        answer.map_err(unavailable)?.verdict.map_err(Rejection::Token)
    }

    /// The next check of this token asks the issuer again.
    pub(super) fn forget(&self, token: &str) {
        self.answers.remove(digest(&SHA256, token.as_bytes()).as_ref());
    }

    async fn ask(
        &self,
        token: &str,
        signed: Option<&Claims>,
        rules: &Rules,
    ) -> Result<IntrospectionResult, String> {
        let endpoint = self.provider.introspection_url().await?;
        let (now, asked_at) = (unix_time(), Instant::now());
        let form = [("token", token), ("token_type_hint", "access_token")];
        let answer = self.provider.post_form(&endpoint, &self.client, &form).await?;
        let said: Map<String, Value> = match answer.status.as_u16() {
            200 => serde_json::from_slice(&answer.body)
                .map_err(|_| "the answer is not a JSON object")?,
            401 | 403 => {
                return Err("it refuses the gateway; check client-id and client-secret".into());
            }
            status => return Err(format!("the answer is {status}")),
        };
        let refused = |why| IntrospectionResult { verdict: Err(why), asked_at, expiry: f64::MAX };
        if said.get("active") != Some(&Value::Bool(true)) {
            return Ok(refused("the token is not active"));
        }
        let own = signed.and_then(|claims| serde_json::from_str(claims.json()).ok());
        let mut members: Map<String, Value> = own.unwrap_or_default();
        members.extend(said.into_iter().filter(|(_, value)| !value.is_null()));
        Ok(match rules.check_introspected(&members, signed.is_some(), now) {
            Ok(expiry) => {
                let json = serde_json::to_string(&members).map_err(|cause| cause.to_string())?;
                let mut claims = Claims::new(json, members);
                claims.confirmed_at = Some(asked_at);
                IntrospectionResult { verdict: Ok(Arc::new(claims)), asked_at, expiry }
            }
            Err(why) => refused(why),
        })
    }
}
