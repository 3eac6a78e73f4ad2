//! Copying the keys from one store to another, when `[redis]` is added, removed or changed.

use super::record::Record;
use super::storage::{Swap, journal};
use super::{Action, ApiKeys, KeyError};
use crate::state::Durable;

/// How often a copy is begun again because either store changed meanwhile.
const TRIES: usize = 5;

/// How the target store relates to the source, judged by their journals.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Relation {
    /// It has every change of the source.
    UpToDate,
    /// It has never held a key.
    Unused,
    /// It is an earlier copy of the source, and has not changed since.
    OldCopy,
    /// The source began as a copy of it, and only the source has changed since.
    Original,
    /// Each has changes that the other lacks.
    Diverged,
}

impl ApiKeys {
    /// Copies the source's keys if `may_copy` agrees. Gives the relation after that, and the number
    /// of keys that were written.
    pub(crate) async fn copy_from(
        &self,
        source: &Self,
        may_copy: impl Fn(Relation) -> bool,
    ) -> Result<(Relation, usize), KeyError> {
        let mut written = 0;
        for _ in 0..TRIES {
            // Read before the records, so that a change during the copy shows in the next round.
            let newest = source.storage.journal(1).await?.pop().unwrap_or_default();
            let relation = self.relation_to(source).await?;
            if relation == Relation::UpToDate || !may_copy(relation) {
                return Ok((relation, written));
            }
            let swaps = self.differences(source, relation).await?;
            written += self.write_copy(swaps, journal::id(&newest)).await?;
        }
        Err(KeyError::Conflict(
            "the keys keep changing, or one key has a different name on each side".into(),
        ))
    }

    pub(crate) async fn relation_to(&self, source: &Self) -> Result<Relation, KeyError> {
        let theirs = source.storage.journal(journal::LENGTH).await?;
        // This store is not contacted then, so that a gateway starts while its Redis is down.
        if theirs.is_empty() && !self.is_in_folder() && source.list("", 1).await?.is_empty() {
            return Ok(Relation::UpToDate);
        }
        let ours = self.storage.journal(journal::LENGTH).await?;
        let has = |entries: &[String], id| {
            entries.iter().any(|it| journal::id(it) == id || journal::copy_of(it) == Some(id))
        };
        Ok(match (theirs.first(), ours.first()) {
            (Some(newest), _) if has(&ours, journal::id(newest)) => Relation::UpToDate,
            (Some(_), None) if self.list("", 1).await?.is_empty() => Relation::Unused,
            (_, Some(own)) if journal::copy_of(own).is_some_and(|id| has(&theirs, id)) => {
                Relation::OldCopy
            }
            (_, Some(own)) if has(&theirs, journal::id(own)) => {
                match self.differences(source, Relation::Original).await?.is_empty() {
                    true if !self.is_in_folder() => Relation::UpToDate,
                    _ => Relation::Original,
                }
            }
            _ => match self.differences(source, Relation::Diverged).await {
                Ok(swaps) if swaps.is_empty() => Relation::UpToDate,
                Ok(_) | Err(KeyError::Conflict(_)) => Relation::Diverged,
                Err(error) => return Err(error),
            },
        })
    }

    /// Revokes or disables the keys that are revoked or disabled in `source`. This only removes
    /// access, so it is safe even if both sides have changed.
    pub(crate) async fn copy_refusals_from(&self, source: &Self) -> Result<(), KeyError> {
        let mut after = String::new();
        while let Some(page) = source.next_page(&mut after).await? {
            for theirs in page.into_iter().filter(|it| it.revoked || !it.enabled) {
                let ours = self.storage.by_name(vec![theirs.name.clone()]).await?.pop().flatten();
                let Some(ours) = ours.filter(|it| it.record.is_same_key(&theirs)) else { continue };
                if theirs.revoked && !ours.record.revoked {
                    self.act(&theirs.name, Action::Revoke).await?;
                } else if !theirs.enabled && ours.record.enabled {
                    self.act(&theirs.name, Action::Disable).await?;
                }
            }
        }
        Ok(())
    }

    fn is_in_folder(&self) -> bool {
        matches!(self.place, Durable::Folder(_))
    }

    /// The swaps that bring this store in line with `source`. Removals come first, since they may
    /// free a hash that another record needs.
    async fn differences(&self, source: &Self, relation: Relation) -> Result<Vec<Swap>, KeyError> {
        let is_merge = relation == Relation::Diverged;
        // The folder's keys predate the move to Redis, and may since have been deleted in Redis.
        let is_stale = self.is_in_folder() && !source.is_in_folder();
        let mut swaps = Vec::new();
        let mut after = String::new();
        while (!is_merge || is_stale)
            && let Some(page) = self.next_page(&mut after).await?
        {
            let names = Vec::from_iter(page.into_iter().map(|it| it.name));
            let ours = self.storage.by_name(names.clone()).await?;
            for (ours, theirs) in ours.into_iter().zip(source.storage.by_name(names).await?) {
                match ours.filter(|_| theirs.is_none()) {
                    Some(ours) if !is_merge => swaps.push(Swap::of(ours, None)),
                    Some(ours) if ours.record.enabled && !ours.record.revoked => {
                        let disabled = Record { enabled: false, ..ours.record.clone() };
                        swaps.push(Swap::of(ours, Some(&disabled)));
                    }
                    _ => {}
                }
            }
        }
        let mut after = String::new();
        while let Some(page) = source.next_page(&mut after).await? {
            let names = page.iter().map(|record| record.name.clone()).collect();
            for (ours, mut record) in self.storage.by_name(names).await?.into_iter().zip(page) {
                let Some(ours) = ours else {
                    swaps.push(Swap::adding(&record));
                    continue;
                };
                if is_merge && ours.record.is_same_key(&record) {
                    record.revoked |= ours.record.revoked;
                    record.enabled &= ours.record.enabled || is_stale;
                } else if is_merge && !is_stale {
                    return Err(KeyError::Conflict(format!(
                        "each side has a different key named {:?}; delete the old one while the \
                         configuration still names its place",
                        record.name
                    )));
                }
                if ours.record != record {
                    swaps.push(Swap::of(ours, Some(&record)));
                }
            }
        }
        Ok(swaps)
    }

    /// Stops early if another writer came first. Gives the number of swaps that were made.
    async fn write_copy(&self, mut swaps: Vec<Swap>, source_id: &str) -> Result<usize, KeyError> {
        self.storage.check_retention().await?;
        let mut written = 0;
        loop {
            let batch = Vec::from_iter(swaps.drain(..swaps.len().min(self.storage.batch_size())));
            let (count, is_last) = (batch.len(), swaps.is_empty());
            if !self.storage.commit(batch, is_last.then_some(source_id)).await? {
                return Ok(written);
            }
            written += count;
            if is_last {
                return Ok(written);
            }
        }
    }
}

impl Record {
    fn is_same_key(&self, other: &Self) -> bool {
        self.hashes().any(|own| other.hashes().any(|hash| hash == own))
    }
}
