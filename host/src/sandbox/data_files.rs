//! A plugin's `files`. Each is read whole by the load, and all instances share that one copy. A changed
//! file makes a new version of the plugin, so what an instance has opened never changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::config::{ConfigError, FilePath};
use crate::runtime::carryover::{Carryover, Inherit};

const MAX_FILE_BYTES: usize = 256 << 20;

/// In the order of their names.
#[derive(Clone, Default)]
pub(crate) struct DataFiles(Vec<(String, Arc<Content>)>);

struct Content(Bytes);

impl Inherit for Content {
    fn inherit(self, served: &Arc<Self>) -> Arc<Self> {
        if self.0 == served.0 { served.clone() } else { Arc::new(self) }
    }
}

impl DataFiles {
    pub(crate) fn load(
        declared: &BTreeMap<String, FilePath>,
        carryover: &Carryover,
    ) -> Result<Self, ConfigError> {
        let load = |(name, path): (&String, &FilePath)| {
            let content = Content(path.read(MAX_FILE_BYTES)?.into());
            Ok((name.clone(), carryover.carry(&path.to_string_lossy(), content)))
        };
        declared.iter().map(load).collect::<Result<_, _>>().map(Self)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| name.as_str())
    }

    pub(super) fn position(&self, name: &str) -> Option<usize> {
        self.0.iter().position(|(known, _)| known == name)
    }

    pub(super) fn at(&self, position: usize) -> Option<(&str, &Bytes)> {
        self.0.get(position).map(|(name, content)| (name.as_str(), &content.0))
    }
}

/// Compares contents by identity, which a load keeps for a file that has not changed.
impl PartialEq for DataFiles {
    fn eq(&self, other: &Self) -> bool {
        let both = self.0.iter().zip(&other.0);
        self.0.len() == other.0.len()
            && both.into_iter().all(|(a, b)| a.0 == b.0 && Arc::ptr_eq(&a.1, &b.1))
    }
}
