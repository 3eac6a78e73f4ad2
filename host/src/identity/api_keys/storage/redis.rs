//! Keys in Redis. The names here are a stored format, and their braces keep them in one slot.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use futures_util::future::try_join3;
use redis::{Cmd, Script, ScriptInvocation, cmd};

use super::{Hash, Result, Swap, journal};
use crate::state::{Redis, StateError};

static COMMIT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("commit.lua")));
static BY_HASH: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("by_hash.lua")));
static PAGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("page.lua")));
static REPAIR: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("repair.lua")));

/// The sizes of the three Redis structures. Redis evicts a whole structure silently, and comparing
/// the sizes reveals that.
#[derive(Clone, Copy, PartialEq)]
pub(in super::super) struct Counts {
    pub(in super::super) records: u64,
    hashes: u64,
    names: u64,
    /// The number of records, according to the journal.
    expected: u64,
}

impl Counts {
    pub(in super::super) fn check(self) -> Result<()> {
        let Self { records, hashes, names, expected } = self;
        let what = if records < expected.max(names) || (records == 0 && hashes > 0) {
            format!("API keys, and has {records} left")
        } else if names < records || hashes < records {
            "an index of the API keys".into()
        } else {
            return Ok(());
        };
        Err(StateError::Unavailable(format!(
            "Redis has lost {what}; set `maxmemory-policy noeviction`, run `gatewright key repair`, \
             and import the latest export"
        )))
    }
}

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
        if names.is_empty() {
            return Ok(Vec::new());
        }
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
        let newest = Cmd::lrange(&self.journal, 0, count as isize - 1);
        self.redis.query(&self.journal, &newest).await
    }

    pub(super) async fn commit(&self, swaps: &[Swap], entry: &str) -> Result<bool> {
        let mut script = self.with_all_keys(&COMMIT);
        script.arg(entry).arg(journal::LENGTH);
        for swap in swaps {
            script.arg(&swap.name);
            script.arg(swap.old.as_deref().unwrap_or("")).arg(swap.new.as_deref().unwrap_or(""));
            script.arg(digits(&swap.old_hashes).join(" ")).arg(digits(&swap.new_hashes).join(" "));
        }
        let written = self.redis.invoke_replicated(&self.records, &script).await?;
        if written.answer {
            written.replicated.map_err(|cause| {
                StateError::TimedOut(format!(
                    "{cause}; when the replicas are well, repeat the change, or rotate a key that \
                     was not shown"
                ))
            })?;
        }
        Ok(written.answer)
    }

    /// None if the journal's newest entry is no longer `newest`. These are separate commands,
    /// because Redis refuses a script with several keys while their slot is moving.
    pub(super) async fn counts(&self, newest: Option<&str>) -> Result<Option<Counts>> {
        let size = |command: Cmd| async move { self.redis.query(&self.records, &command).await };
        let (records, hashes, names) = try_join3(
            size(Cmd::hlen(&self.records)),
            size(Cmd::hlen(&self.hashes)),
            size(Cmd::zcard(&self.names)),
        )
        .await?;
        let expected = newest.and_then(journal::expected_records).unwrap_or(0);
        let is_unchanged = self.journal(1).await?.first().map(String::as_str) == newest;
        Ok(is_unchanged.then_some(Counts { records, hashes, names, expected }))
    }

    pub(super) async fn eviction_risk(&self) -> Result<Option<String>> {
        self.redis.eviction_risk(&self.records).await
    }

    pub(super) async fn restart_risk(&self) -> Option<&'static str> {
        self.redis.restart_risk(&self.records).await
    }

    pub(super) async fn repair(&self) -> Result<BTreeSet<String>> {
        let mut lost = BTreeSet::new();
        for part in ["hashes", "names", "records", "journal"] {
            // The last step takes the id of its entry in the place of a cursor.
            let mut cursor = if part == "journal" { journal::entry(&[], None) } else { "0".into() };
            loop {
                let mut script = self.with_all_keys(&REPAIR);
                let step = self.redis.invoke(&self.records, script.arg(part).arg(&cursor));
                let (next, names): (String, Vec<String>) = step.await?;
                lost.extend(names);
                if next == "0" {
                    break;
                }
                cursor = next;
            }
        }
        Ok(lost)
    }

    fn with_all_keys(&self, script: &'static Script) -> ScriptInvocation<'static> {
        let mut script = script.key(&self.records);
        script.key(&self.hashes).key(&self.names).key(&self.journal);
        script
    }
}

fn digits(hashes: &[Hash]) -> Vec<String> {
    hashes.iter().map(Hash::to_string).collect()
}
