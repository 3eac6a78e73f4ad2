//! Keeps one domain's certificate current: takes a newer one from Redis, or orders one when it is due.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use instant_acme::Account;
use tokio::time::{Instant, sleep, timeout};

use super::certificate::{Issued, Proof};
use super::folder::Folder;
use super::shared::Shared;
use super::{Managed, Plan, order};
use crate::state::Redis;
use crate::telemetry::log;

/// A certificate is renewed in the last third of its life, as Let's Encrypt asks.
const DUE_IN_LAST: i32 = 3;
/// In the last sixth, a gateway that cannot reach its Redis orders by itself.
const URGENT_IN_LAST: i32 = 6;
const ORDER_TIME: Duration = Duration::from_secs(5 * 60);
/// These keep to Let's Encrypt's limit of five failed checks at once, and five an hour.
const FIRST_BACKOFF: Duration = Duration::from_secs(5);
const BACKOFF_FACTOR: u32 = 4;
const MAX_BACKOFF: Duration = Duration::from_secs(60 * 60);

const SLOW_POLL: Duration = Duration::from_secs(30);
/// The authority may check at any gateway. So from `NEAR` before an order, each looks for a proof
/// this often, and the one that orders gives them `PROOF_DELAY` to find it.
const FAST_POLL: Duration = Duration::from_secs(1);
const NEAR: Duration = Duration::from_secs(10 * 60);
const PROOF_DELAY: Duration = Duration::from_secs(3);
/// The lock of a gateway that has crashed lapses after this.
const LOCK_TIME: Duration = Duration::from_secs(15);

pub(super) struct Renewal {
    pub(super) managed: Arc<Managed>,
    plan: Plan,
    folder: Arc<Folder>,
    shared: Option<Shared>,
}

impl Renewal {
    pub(super) fn new(
        managed: Arc<Managed>,
        plan: &Plan,
        folder: Arc<Folder>,
        redis: Option<&Redis>,
    ) -> Self {
        Self { managed, plan: plan.clone(), folder, shared: redis.map(|it| Shared::new(it, plan)) }
    }

    pub(super) fn is_for(&self, plan: &Plan, redis: Option<&Redis>) -> bool {
        self.plan == *plan && self.shared.as_ref().map(|shared| &shared.redis) == redis
    }

    pub(super) async fn run(self: Arc<Self>) {
        let (mut failures, mut next_try) = (0, Instant::now());
        loop {
            let _ = self.synchronize().await;
            let due_in = self.until_last(DUE_IN_LAST);
            if !due_in.is_zero() {
                (failures, next_try, *self.managed.failure.lock()) = (0, Instant::now(), None);
            } else if Instant::now() >= next_try
                && let Err(error) = self.renew(failures).await
            {
                let backoff = FIRST_BACKOFF.saturating_mul(BACKOFF_FACTOR.saturating_pow(failures));
                let backoff = backoff.min(MAX_BACKOFF);
                (failures, next_try) = (failures + 1, Instant::now() + backoff);
                self.note_failure(&error, backoff).await;
            }
            sleep(if due_in < NEAR { FAST_POLL } else { SLOW_POLL }).await;
        }
    }

    /// Leaves the newest certificate both here and in Redis, and takes up another gateway's proof.
    pub(super) async fn synchronize(&self) -> anyhow::Result<()> {
        let Some(shared) = &self.shared else { return Ok(()) };
        let (theirs, proof) = shared.read().await?;
        if proof.as_ref() != self.managed.proof.load().as_ref().map(|it| &it.key_authorization) {
            let proof = proof.map(|text| Proof::new(&self.plan.domain, text)).transpose()?;
            self.managed.proof.store(proof.map(Arc::new));
        }
        let own = self.own();
        if theirs.as_ref() == own.as_ref().map(|own| &own.text) {
            return Ok(());
        }
        match (theirs.and_then(|text| Issued::parse(text).ok()), own) {
            (Some(theirs), Some(own)) if theirs.not_before >= own.not_before => {
                self.install(theirs).await
            }
            (Some(theirs), None) => self.install(theirs).await,
            (_, Some(own)) => shared.set_certificate(&own.text).await?,
            (None, None) => {}
        }
        Ok(())
    }

    /// Another authority's certificate serves on, but does not count.
    fn own(&self) -> Option<Arc<Issued>> {
        self.managed.issued.load_full().filter(|issued| issued.directory == self.plan.directory)
    }

    fn until_last(&self, parts: i32) -> Duration {
        self.own().map_or(Duration::ZERO, |issued| issued.until_last(parts))
    }

    /// Does nothing while another gateway orders.
    async fn renew(self: &Arc<Self>, failures: u32) -> anyhow::Result<()> {
        let Some(shared) = &self.shared else { return self.order(failures).await };
        match shared.lock_for(LOCK_TIME).await {
            Ok(true) => {}
            Ok(false) => return Ok(()),
            Err(_) if failures > 0 && self.until_last(URGENT_IN_LAST).is_zero() => {}
            Err(error) => return Err(error).context("cannot ask Redis which gateway orders"),
        }
        // The last holder of the lock may just have finished.
        let _ = self.synchronize().await;
        let keep_lock = async {
            loop {
                sleep(LOCK_TIME / 3).await;
                let _ = shared.lock_for(LOCK_TIME).await;
            }
        };
        if self.until_last(DUE_IN_LAST).is_zero() {
            tokio::select! {
                ordered = self.order(failures) => ordered?,
                never = keep_lock => never,
            }
        }
        let _ = self.synchronize().await;
        let _ = shared.lock_for(Duration::ZERO).await;
        Ok(())
    }

    async fn order(self: &Arc<Self>, failures: u32) -> anyhow::Result<()> {
        let challenge = self.plan.challenges[failures as usize % self.plan.challenges.len()];
        let ordering = async {
            let publish = |text| Box::pin(self.clone().publish(text)) as _;
            order::place(&self.account().await?, &self.plan, challenge, publish).await
        };
        let ordered = timeout(ORDER_TIME, ordering).await;
        self.managed.proof.store(None);
        let ordered = ordered.context("the order took too long")?;
        if ordered.as_ref().is_err_and(order::is_unknown_account) {
            self.folder.forget_account(&self.plan);
        }
        self.install(ordered?).await;
        let cause =
            "the new certificate is already due for renewal; is this machine's clock right?";
        ensure!(!self.until_last(DUE_IN_LAST).is_zero(), cause);
        Ok(())
    }

    async fn account(&self) -> anyhow::Result<Account> {
        let _alone = self.folder.account_lock.lock().await;
        if let Some(credentials) = self.folder.account(&self.plan)
            && let Some(account) = order::known_account(&self.plan, &credentials).await?
        {
            return Ok(account);
        }
        let (account, credentials) = order::new_account(&self.plan).await?;
        match self.folder.save_account(&self.plan, credentials).await {
            // With nowhere to keep a certificate, each restart would use up the authority's limit.
            Err(error) if self.shared.is_none() => Err(error),
            _ => Ok(account),
        }
    }

    async fn publish(self: Arc<Self>, key_authorization: String) -> anyhow::Result<()> {
        let proof = Proof::new(&self.plan.domain, key_authorization.clone())?;
        self.managed.proof.store(Some(Arc::new(proof)));
        if let Some(shared) = &self.shared
            && shared.set_proof(&key_authorization, ORDER_TIME).await.is_ok()
        {
            sleep(PROOF_DELAY).await;
        }
        Ok(())
    }

    async fn install(&self, issued: Issued) {
        let (domain, expires_at) = (&self.plan.domain, format!("{:.0}", issued.not_after));
        if let Err(error) = self.folder.save_certificate(domain, &issued).await {
            log!(
                Warn,
                "a certificate cannot be saved",
                domain = domain,
                cause = format!("{error:#}")
            );
        }
        self.managed.issued.store(Some(Arc::new(issued)));
        log!(Info, "certificate installed", domain = domain, expires_at = expires_at);
    }

    async fn note_failure(&self, error: &anyhow::Error, backoff: Duration) {
        let (cause, retry_in) = (format!("{error:#}"), format!("{backoff:?}"));
        self.managed.failed_orders.add(1);
        *self.managed.failure.lock() = Some(cause.clone());
        log!(
            Error,
            "certificate order failed",
            domain = self.plan.domain,
            cause = cause,
            retry_in = retry_in
        );
        // This gateway keeps the lock until its next try, so that the others back off too.
        if let Some(shared) = &self.shared {
            let _ = shared.lock_for(backoff + LOCK_TIME).await;
        }
    }
}
