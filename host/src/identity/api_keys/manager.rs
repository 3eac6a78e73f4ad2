//! What operators do to keys, by the command line or the admin API.

use std::collections::BTreeSet;
use std::time::Duration;

use super::fields::{self, Fields, SETTINGS, SWITCHES};
use super::record::{Moment, Previous, Record};
use super::storage::{Stored, Swap};
use super::{ApiKeys, KeyError, secret};
use crate::runtime::hash::Hash;

/// How many times a change is retried after losing a race with another writer.
const TRIES: usize = 50;
const PAGE: u32 = 1000;
pub(super) const MAX_OVERLAPPING: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Action {
    Approve,
    Enable,
    Disable,
    Revoke,
}

/// A new key with its secret. Only the hash is stored, so the secret cannot be shown again.
pub(crate) struct Issued {
    pub(crate) key: String,
    pub(crate) record: Record,
}

impl ApiKeys {
    pub(crate) const DEFAULT_OVERLAP: &str = "24h";

    pub(crate) async fn create(&self, name: &str, fields: &Fields) -> Result<Issued, KeyError> {
        fields::check_name(name).map_err(KeyError::Invalid)?;
        let key = secret::generate()?;
        let mut record = Record::new(name.into(), Hash::of(&key));
        record.apply(fields, &[SETTINGS, SWITCHES]).map_err(KeyError::Invalid)?;
        if record.expires.is_some_and(|end| end <= record.created) {
            return Err(KeyError::Invalid("expires: that is in the past".into()));
        }
        self.storage.check_retention().await?;
        if !self.commit(vec![Swap::adding(&record)]).await? {
            return Err(KeyError::Conflict(format!(
                "there is already a key named {name:?}; rotate it, delete it, or take another name"
            )));
        }
        Ok(Issued { key, record })
    }

    pub(crate) async fn show(&self, name: &str) -> Result<Record, KeyError> {
        Ok(self.stored(name).await?.record)
    }

    /// Up to `limit` keys whose names come after `after`, in the order of their bytes.
    pub(crate) async fn list(&self, after: &str, limit: u32) -> Result<Vec<Record>, KeyError> {
        let page = self.storage.page(after, limit).await?;
        // Fail if Redis has lost records, or an export would silently lack keys.
        self.storage.check_complete().await?;
        Ok(page)
    }

    /// The page after the name in `cursor`, which it advances. None at the end.
    pub(super) async fn next_page(
        &self,
        cursor: &mut String,
    ) -> Result<Option<Vec<Record>>, KeyError> {
        let page = self.list(cursor, PAGE).await?;
        let Some(last) = page.last() else { return Ok(None) };
        cursor.clone_from(&last.name);
        Ok(Some(page))
    }

    pub(crate) async fn update(&self, name: &str, fields: &Fields) -> Result<Record, KeyError> {
        self.change(name, |record| {
            // A burst belongs to the rate that it was given with.
            if fields.contains_key("rate") {
                record.burst = None;
            }
            record.apply(fields, &[SETTINGS]).map_err(KeyError::Invalid)
        })
        .await
    }

    pub(crate) async fn act(&self, name: &str, action: Action) -> Result<Record, KeyError> {
        self.change(name, |record| {
            match action {
                Action::Approve => unrevoked(record)?.approved = true,
                Action::Enable => unrevoked(record)?.enabled = true,
                Action::Disable => record.enabled = false,
                Action::Revoke => record.revoked = true,
            }
            Ok(())
        })
        .await
    }

    /// Issues a new secret. Every earlier one expires within `overlap`, so zero ends them all.
    pub(crate) async fn rotate(&self, name: &str, overlap: Duration) -> Result<Issued, KeyError> {
        let key = secret::generate()?;
        let rotate = |record: &mut Record| {
            let now = Moment::now();
            let end = now.after(overlap);
            let old = std::mem::replace(&mut unrevoked(record)?.sha256, Hash::of(&key));
            record.previous.iter_mut().for_each(|it| it.expires = it.expires.min(end));
            record.previous.retain(|it| it.expires > now);
            record.previous.push(Previous { sha256: old, expires: end });
            if record.previous.len() > MAX_OVERLAPPING {
                return Err(KeyError::Conflict(format!(
                    "{MAX_OVERLAPPING} earlier keys of {name:?} still pass; wait until one ends, or \
                     end them all with an overlap of 0s"
                )));
            }
            Ok(())
        };
        let record = self.change(name, rotate).await?;
        Ok(Issued { key, record })
    }

    pub(crate) async fn delete(&self, name: &str) -> Result<(), KeyError> {
        for _ in 0..TRIES {
            let stored = self.stored(name).await;
            if let Err(KeyError::NotFound(_)) = stored {
                self.storage.await_replica().await?;
            }
            if self.commit(vec![Swap::of(stored?, None)]).await? {
                return Ok(());
            }
        }
        Err(contended(name))
    }

    /// Says why, if a restart of Redis is known to undo recent changes.
    pub(crate) async fn restart_risk(&self) -> Option<&'static str> {
        self.storage.restart_risk().await
    }

    /// Rebuilds the indexes after Redis has lost data. Returns the names of lost keys, where known.
    pub(crate) async fn repair(&self) -> Result<BTreeSet<String>, KeyError> {
        Ok(self.storage.repair().await?)
    }

    async fn change(
        &self,
        name: &str,
        edit: impl Fn(&mut Record) -> Result<(), KeyError>,
    ) -> Result<Record, KeyError> {
        for _ in 0..TRIES {
            let stored = self.stored(name).await?;
            let mut record = stored.record.clone();
            edit(&mut record)?;
            if self.commit(vec![Swap::of(stored, Some(&record))]).await? {
                return Ok(record);
            }
        }
        Err(contended(name))
    }

    async fn stored(&self, name: &str) -> Result<Stored, KeyError> {
        let found = self.storage.by_name(vec![name.into()]).await?.pop().flatten();
        if found.is_none() {
            self.storage.check_complete().await?;
        }
        found.ok_or_else(|| KeyError::NotFound(name.into()))
    }

    /// Writes the changes. In this process they apply from the next request on.
    pub(super) async fn commit(&self, swaps: Vec<Swap>) -> Result<bool, KeyError> {
        let done = self.storage.commit(swaps, None).await;
        self.cache.expire_trust().await;
        Ok(done?)
    }
}

fn unrevoked(record: &mut Record) -> Result<&mut Record, KeyError> {
    if record.revoked {
        return Err(KeyError::Conflict(format!(
            "the key {:?} is revoked for good; delete it and create another",
            record.name
        )));
    }
    Ok(record)
}

fn contended(name: &str) -> KeyError {
    KeyError::Conflict(format!("others keep changing the key {name:?}; try again"))
}
