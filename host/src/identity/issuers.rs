//! The issuers of one generation.

use std::collections::HashMap;
use std::sync::Arc;

use super::Issuer;
use super::revocation::Revocations;
use crate::config::{self, Errors};
use crate::runtime::carryover::Carryover;
use crate::state::Durable;

pub(crate) type Issuers = HashMap<String, Arc<Issuer>, foldhash::fast::RandomState>;

/// Contacts nothing. An issuer that has not changed is taken over, with its keys.
pub(crate) fn load(
    all: &[config::Issuer],
    durable: &Durable,
    carryover: &Carryover,
    errors: &mut Errors,
) -> Issuers {
    if all.is_empty() {
        return Issuers::default();
    }
    let revocations = carryover.carry("", Revocations::new(durable));
    let load = |settings: &config::Issuer| {
        let mut twins = all.iter().filter(|it| it.url.is_some() && it.url == settings.url);
        let may_log_out = settings.client.is_some() || twins.any(|it| it.client.is_some());
        let issuer = Issuer::new(settings, &revocations, may_log_out);
        let issuer = errors.check_part("issuers", &settings.name, issuer)?;
        Some((settings.name.value.clone(), carryover.carry(&settings.name, issuer)))
    };
    all.iter().filter_map(load).collect()
}
