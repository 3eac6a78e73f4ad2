//! `limiter`: token buckets and leases.

use std::time::Instant;

use gatewright_rules::limits::check_lease;

use super::{Host, Phase, invalid};
use crate::chain::Hook;
use crate::sandbox::bindings::{Error, limiter as wit};
use crate::state::{Bucket, Outcome};

impl From<wit::Bucket> for Bucket {
    fn from(wit::Bucket { per_second, capacity }: wit::Bucket) -> Self {
        Self { per_second, capacity }
    }
}

impl wit::Host for Host {
    async fn take(
        &mut self,
        key: String,
        bucket: wit::Bucket,
        cost: u64,
    ) -> Result<wit::Outcome, Error> {
        let (profile, call) = self.before_wait()?;
        let exchange = &mut *call.exchange;
        let client = move || exchange.caller().client_id();
        let real = async {
            let Outcome { allowed, remaining, retry_after_ms } = profile
                .services
                .state
                .take(&profile.name, &key, bucket.into(), cost, Instant::now(), client)
                .await?;
            Ok(wit::Outcome { allowed, remaining, retry_after_ms })
        };
        call.recorder.answer(|| format!("take {:?}", (&key, bucket, cost)), real).await
    }

    async fn charge(&mut self, key: String, bucket: wit::Bucket, cost: u64) -> Result<(), Error> {
        let (profile, call) = self.before_wait()?;
        let (state, client) = (&profile.services.state, call.exchange.caller().client_id());
        let real =
            async { Ok(state.charge((&profile.name, &key), bucket.into(), cost, client).await?) };
        call.recorder.answer(|| format!("charge {:?}", (&key, bucket, cost)), real).await
    }

    async fn lease(&mut self, key: String, most: u32) -> Result<bool, Error> {
        let (profile, call) = self.before_wait()?;
        match call.phase {
            Phase::Hook(Hook::Request | Hook::Response) | Phase::Timer | Phase::Shutdown => {}
            Phase::Hook(Hook::Attempt | Hook::Message | Hook::Complete) | Phase::Body => {
                let hook = call.phase.name();
                return Err(invalid(format_args!(
                    "`lease` cannot be used in `{hook}`; use it in `on-request`"
                )));
            }
        }
        let held = &mut call.exchange.leases;
        check_lease(&key, most, held.len())?;
        let real = async {
            let lease = profile.services.state.lease(&profile.name, &key, most).await;
            Ok(lease.map(|lease| held.push(Box::new(lease))).is_some())
        };
        call.recorder.answer(|| format!("lease {:?}", (&key, most)), real).await
    }
}
