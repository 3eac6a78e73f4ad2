//! The issuers of one generation.

use std::collections::HashMap;
use std::sync::Arc;

use super::Issuer;
use crate::config::{self, ConfigError};
use crate::state::Durable;

pub(crate) type Issuers = HashMap<String, Arc<Issuer>, foldhash::fast::RandomState>;

/// Contacts nothing. An issuer that has not changed is taken over, with its keys.
pub(crate) fn load(
    all: &[config::Issuer],
    _durable: &Durable,
    previous: Option<&Issuers>,
) -> Result<Issuers, ConfigError> {
    let load = |settings: &config::Issuer| {
        let issuer = Issuer::new(&settings.name, settings)?;
        let earlier = previous.and_then(|it| it.get(settings.name.as_str()));
        let same = earlier.filter(|earlier| earlier.is_same_as(&issuer)).cloned();
        Ok((settings.name.value.clone(), same.unwrap_or(issuer)))
    };
    all.iter().map(load).collect()
}

/// What is allowed but probably not meant.
pub(crate) fn warnings(_all: &[config::Issuer]) -> Vec<ConfigError> {
    Vec::new()
}
