//! `limiter`: token buckets.

use std::time::Instant;

use super::Host;
use crate::sandbox::bindings::{Error, limiter as wit};
use crate::state::{Bucket, Outcome};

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
            let bucket = Bucket { per_second: bucket.per_second, capacity: bucket.capacity };
            let Outcome { allowed, remaining, retry_after_ms } = profile
                .services
                .state
                .take(&profile.name, &key, bucket, cost, Instant::now(), client)
                .await?;
            Ok(wit::Outcome { allowed, remaining, retry_after_ms })
        };
        call.recorder.answer(|| format!("take {:?}", (&key, bucket, cost)), real).await
    }
}
