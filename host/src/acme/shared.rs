//! What gateways on one Redis share for a domain: its certificate, the proof for an order that is
//! under way, and a lock that lets one of them order.

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, Script};

use super::Plan;
use crate::runtime::hash::Hash;
use crate::state::{Redis, StateError};

/// Takes the lock or extends it, unless another gateway has it.
static LOCK: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local holder = redis.call('GET', KEYS[1])
         if holder and holder ~= ARGV[1] then return 0 end
         redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[2])
         return 1",
    )
});

pub(super) struct Shared {
    pub(super) redis: Redis,
    /// The start of its keys. The braces in it keep them in one cluster slot.
    prefix: String,
    holder: String,
}

impl Shared {
    pub(super) fn new(redis: &Redis, Plan { domain, directory, .. }: &Plan) -> Self {
        let authority = hex::encode(&Hash::of(directory).0[..8]);
        let prefix = redis.key(format_args!("acme:{authority}:{{{domain}}}"));
        Self { redis: redis.clone(), prefix, holder: format!("{:032x}", fastrand::u128(..)) }
    }

    /// The certificate and the proof.
    pub(super) async fn read(&self) -> Result<(Option<String>, Option<String>), StateError> {
        let keys = [self.key("certificate"), self.key("proof")];
        self.redis.query(&keys[0], &Cmd::mget(&keys)).await
    }

    pub(super) async fn set_certificate(&self, text: &str) -> Result<(), StateError> {
        let key = self.key("certificate");
        self.redis.query(&key, &Cmd::set(&key, text)).await
    }

    pub(super) async fn set_proof(&self, text: &str, lifetime: Duration) -> Result<(), StateError> {
        let key = self.key("proof");
        self.redis.query(&key, &Cmd::set_ex(&key, text, lifetime.as_secs())).await
    }

    /// Returns false if another gateway has the lock.
    pub(super) async fn lock_for(&self, time: Duration) -> Result<bool, StateError> {
        let (key, millis) = (self.key("lock"), time.as_millis().max(1) as u64);
        self.redis.invoke(&key, LOCK.key(&key).arg(&self.holder).arg(millis)).await
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.prefix)
    }
}
