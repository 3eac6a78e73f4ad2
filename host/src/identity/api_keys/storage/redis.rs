//! Keys in Redis. The names here are a stored format, and their braces keep them in one slot.

use std::sync::LazyLock;

use redis::{Script, cmd};

use super::{Hash, Result, Swap, journal};
use crate::state::Redis;

static COMMIT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));
static BY_HASH: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("by_hash.lua")));
static PAGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("page.lua")));

pub(in super::super) struct InRedis {
    redis: Redis,
    records: String,
    hashes: String,
    names: String,
    journal: String,
}

impl InRedis {
    pub(super) fn new(redis: &Redis) -> Self {
        let [records, hashes, names, journal] = ["records", "hashes", "names", "journal"]
            .map(|part| redis.key(format_args!("{{api-keys}}:{part}")));
        Self { redis: redis.clone(), records, hashes, names, journal }
    }

    pub(super) async fn by_name(&self, names: &[String]) -> Result<Vec<Option<String>>> {
        self.redis.query(&self.records, cmd("HMGET").arg(&self.records).arg(names)).await
    }

    pub(super) async fn by_hash(&self, hashes: &[Hash]) -> Result<Vec<Option<String>>> {
        let mut script = BY_HASH.key(&self.records);
        self.redis.invoke(&self.records, script.key(&self.hashes).arg(digits(hashes))).await
    }

    pub(super) async fn page(&self, after: &str, limit: u32) -> Result<Vec<String>> {
        let mut script = PAGE.key(&self.records);
        self.redis.invoke(&self.records, script.key(&self.names).arg(after).arg(limit)).await
    }

    pub(super) async fn journal(&self, count: u32) -> Result<Vec<String>> {
        self.redis
            .query(&self.journal, cmd("LRANGE").arg(&self.journal).arg(0).arg(count - 1))
            .await
    }

    pub(super) async fn commit(&self, swaps: &[Swap], entry: &str) -> Result<bool> {
        let mut script = COMMIT.key(&self.records);
        script.key(&self.hashes).key(&self.names).key(&self.journal);
        script.arg(entry).arg(journal::LENGTH);
        for swap in swaps {
            script.arg(&swap.name);
            script.arg(swap.old.as_deref().unwrap_or("")).arg(swap.new.as_deref().unwrap_or(""));
            script.arg(digits(&swap.old_hashes).join(" ")).arg(digits(&swap.new_hashes).join(" "));
        }
        self.redis.invoke(&self.records, &script).await
    }
}

fn digits(hashes: &[Hash]) -> Vec<String> {
    hashes.iter().map(Hash::to_string).collect()
}
