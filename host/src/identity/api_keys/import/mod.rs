//! Keys in bulk: an export's form, and taking in an export or another system's keys.

pub(super) mod entry;
mod file;

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::Serialize;

use super::record::Record;
use super::storage::Swap;
use super::{ApiKeys, KeyError};
use crate::config::plan::Plans;

const VERSION: u64 = 1;

/// A file's keys, each of them well-formed and distinct.
pub(crate) struct Import(Vec<(Place, Record)>);

#[derive(Serialize, JsonSchema)]
pub(crate) struct Imported {
    pub(crate) imported: usize,
    /// Keys that were there already, under the same name.
    pub(crate) unchanged: usize,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Place {
    #[error("line {0}")]
    Line(u64),
    /// In a JSON list, from 1.
    #[error("entry {0}")]
    Entry(u64),
}

impl Import {
    /// Reads JSON, JSON lines or CSV.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, KeyError> {
        let records = file::read(bytes).map_err(KeyError::Invalid)?;
        let (mut names, mut hashes) = (HashMap::new(), HashMap::new());
        for (place, record) in &records {
            let repeated = |what, earlier| {
                let cause = format!("{place}: {earlier} has the same {what}; give each its own");
                KeyError::Invalid(cause)
            };
            if let Some(earlier) = names.insert(&record.name, place) {
                return Err(repeated("name", earlier));
            }
            if let Some(earlier) = record.hashes().find_map(|hash| hashes.insert(hash, place)) {
                return Err(repeated("key", earlier));
            }
        }
        Ok(Self(records))
    }

    pub(crate) fn check_plans(&self, plans: &Plans) -> Result<(), KeyError> {
        for (place, record) in &self.0 {
            let plan = record.plan.as_deref().map(|name| plans.named(name)).transpose();
            plan.map_err(|cause| KeyError::Invalid(format!("{place}: {cause}")))?;
        }
        Ok(())
    }
}

impl ApiKeys {
    /// Checks everything before it writes anything, and never changes a stored key: an old export
    /// must not undo a revocation.
    pub(crate) async fn import(&self, import: &Import) -> Result<Imported, KeyError> {
        let mut new = Vec::new();
        for batch in import.0.chunks(self.storage.batch_size()) {
            new.extend(self.not_yet_stored(batch).await?);
        }
        match new.is_empty() {
            true => self.storage.await_replica().await?,
            false => self.storage.check_retention().await?,
        }
        for batch in new.chunks(self.storage.batch_size()) {
            if !self.commit(batch.iter().map(|record| Swap::adding(record)).collect()).await? {
                let cause = "keys were added during the import; run it again for the rest";
                return Err(KeyError::Conflict(cause.into()));
            }
        }
        Ok(Imported { imported: new.len(), unchanged: import.0.len() - new.len() })
    }

    async fn not_yet_stored<'a>(
        &self,
        batch: &'a [(Place, Record)],
    ) -> Result<Vec<&'a Record>, KeyError> {
        let names = batch.iter().map(|(_, record)| record.name.clone()).collect();
        let hashes = batch.iter().flat_map(|(_, record)| record.hashes()).collect();
        let by_name = self.storage.by_name(names).await?;
        let mut owners = self.storage.by_hash(hashes).await?.into_iter();
        let mut new = Vec::new();
        for ((place, record), same_name) in batch.iter().zip(by_name) {
            let owner = owners.by_ref().take(record.hashes().count()).flatten().last();
            let clash = match (same_name, owner) {
                (None, None) => {
                    new.push(record);
                    continue;
                }
                (Some(stored), _) if stored.record.hashes().any(|it| it == record.sha256) => {
                    continue;
                }
                (Some(_), _) => format!("another key is named {:?}", record.name),
                (None, Some(owner)) => format!("this key is stored already, as {:?}", owner.name),
            };
            return Err(KeyError::Conflict(format!(
                "{place}: {clash}; delete that one, or take this one out of the file"
            )));
        }
        Ok(new)
    }

    /// Gives `write` every key, a page at a time.
    pub(crate) async fn each_page<E: From<KeyError>>(
        &self,
        mut write: impl FnMut(&[Record]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut after = String::new();
        while let Some(page) = self.next_page(&mut after).await? {
            write(&page)?;
        }
        Ok(())
    }

    /// Gives `write` a JSON document in pieces, with a line for each key.
    pub(crate) async fn export<E: From<KeyError>>(
        &self,
        mut write: impl FnMut(&str) -> Result<(), E>,
    ) -> Result<(), E> {
        write(&format!("{{\"version\":{VERSION},\"keys\":["))?;
        let mut separator = "\n";
        self.each_page(|page| {
            let lines: Vec<String> = page.iter().map(Record::encode).collect();
            write(std::mem::replace(&mut separator, ",\n"))?;
            write(&lines.join(",\n"))
        })
        .await?;
        write("\n]}\n")
    }
}
