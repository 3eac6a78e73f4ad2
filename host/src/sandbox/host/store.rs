//! `store`: state that outlives a request.

use std::sync::Arc;

use gatewright_rules::limits::DURABLE_STORE;

use super::{HookCall, Host, Phase, shorten};
use crate::config::Grant;
use crate::exchange::Exchange;
use crate::identity::api_keys::Entry;
use crate::sandbox::Profile;
use crate::sandbox::bindings::briefing::ApiKey;
use crate::sandbox::bindings::{Error, store as wit};
use crate::state::{Quota, StoreId};

const OWN: &str = "own";

#[derive(Clone, Copy)]
enum Access {
    Read,
    Write,
}

impl Host {
    /// Checks the grant for a store. Write access implies read access, since `increment` and `swap`
    /// reveal the value anyway.
    fn open<'a>(
        &'a mut self,
        store: &'a str,
        access: Access,
    ) -> Result<(&'a Profile, StoreId<'a>, &'a mut HookCall), Error> {
        let (profile, call) = self.before_wait()?;
        let (is_granted, key) = match access {
            Access::Write if store == Grant::API_KEYS => {
                return Err(Error::Denied(format!("the store {store:?} can only be read")));
            }
            _ if store == OWN => return Ok((profile, StoreId::Private(&profile.name), call)),
            _ if store == DURABLE_STORE => {
                return Ok((profile, StoreId::Durable(&profile.name), call));
            }
            Access::Read => (profile.grants.read.allows(store), "read"),
            Access::Write => (false, "write"),
        };
        if is_granted || profile.grants.write.allows(store) {
            return Ok((profile, StoreId::Shared(store), call));
        }
        let store = shorten(store);
        let what = format_args!("the plugin may not {key} the store {store:?}");
        Err(profile.denied(what, format_args!("{key} = [{store:?}]")))
    }

    /// Implements `briefing.find-api-key`.
    pub(in crate::sandbox) async fn look_up_key(
        &mut self,
        key: &str,
    ) -> Result<Option<ApiKey>, Error> {
        let (profile, _, call) = self.open(Grant::API_KEYS, Access::Read)?;
        let mut with_plan = None;
        let real = async {
            let found = profile.services.api_keys.find(key, || call.exchange.owner()).await?;
            let Some(entry) = found else { return Ok(None) };
            let (rate, burst) = entry.rate_and_burst(&profile.services.plans)?;
            with_plan = admit(&entry, profile, call.phase, &mut call.exchange);
            Ok(Some(ApiKey {
                name: entry.name.clone(),
                status_unless_active: (!entry.is_active()).then(|| entry.status.into()),
                services: entry.services.clone(),
                rate,
                burst,
            }))
        };
        let found = call.recorder.answer(|| format!("find-api-key {key}"), real).await;
        with_plan.into_iter().for_each(|key| self.identity.found_key_with_plan(key));
        found
    }
}

/// Makes a key one of the request's credentials, if this hook admits callers. Returns it if it has a plan.
fn admit(
    key: &Arc<Entry>,
    profile: &Profile,
    phase: Phase,
    exchange: &mut Exchange,
) -> Option<Arc<Entry>> {
    if !phase.admits_callers() {
        return None;
    }
    profile.services.api_keys.add_credential(key, &mut exchange.credentials);
    key.plan.is_some().then(|| key.clone())
}

fn quota(profile: &Profile, call: &HookCall) -> Quota {
    Quota { bytes: profile.limits.store as u64, client: Some(call.exchange.caller().client_id()) }
}

impl wit::Host for Host {
    async fn get(&mut self, store: String, key: String) -> Result<Option<Vec<u8>>, Error> {
        let (profile, id, call) = self.open(&store, Access::Read)?;
        let mut with_plan = None;
        let real = async {
            let StoreId::Shared(Grant::API_KEYS) = id else {
                return Ok(profile.services.state.get(id, &key).await?);
            };
            let found =
                profile.services.api_keys.find_by_hash(&key, || call.exchange.owner()).await?;
            let Some(entry) = found else { return Ok(None) };
            let json = entry.to_json(&profile.services.plans)?;
            with_plan = admit(&entry, profile, call.phase, &mut call.exchange);
            Ok(Some(json.into_bytes()))
        };
        let found = call.recorder.answer(|| format!("get {:?}", (&store, &key)), real).await;
        with_plan.into_iter().for_each(|key| self.identity.found_key_with_plan(key));
        found
    }

    async fn keys(
        &mut self,
        store: String,
        prefix: String,
        after: Option<String>,
    ) -> Result<Vec<String>, Error> {
        let (profile, id, call) = self.open(&store, Access::Read)?;
        if store == Grant::API_KEYS {
            return Err(Error::Denied(format!("the store {store:?} cannot be listed")));
        }
        let real = async { Ok(profile.services.state.keys(id, &prefix, after.as_deref()).await?) };
        call.recorder.answer(|| format!("keys {:?}", (&store, &prefix, &after)), real).await
    }

    async fn set(
        &mut self,
        store: String,
        key: String,
        value: Vec<u8>,
        ttl_ms: Option<u64>,
    ) -> Result<(), Error> {
        let (profile, id, call) = self.open(&store, Access::Write)?;
        let (state, quota) = (&profile.services.state, quota(profile, call));
        let real = async { Ok(state.set(id, &key, &value, ttl_ms, quota).await?) };
        let name = || format!("set {:?}", (&store, &key, hex::encode(&value), ttl_ms));
        call.recorder.answer(name, real).await
    }

    async fn delete(&mut self, store: String, key: String) -> Result<(), Error> {
        let (profile, id, call) = self.open(&store, Access::Write)?;
        let real = async { Ok(profile.services.state.delete(id, &key).await?) };
        call.recorder.answer(|| format!("delete {:?}", (&store, &key)), real).await
    }

    async fn increment(
        &mut self,
        store: String,
        key: String,
        by: i64,
        ttl_ms: Option<u64>,
    ) -> Result<i64, Error> {
        let (profile, id, call) = self.open(&store, Access::Write)?;
        let (state, quota) = (&profile.services.state, quota(profile, call));
        let real = async { Ok(state.increment(id, &key, by, ttl_ms, quota).await?) };
        call.recorder.answer(|| format!("increment {:?}", (&store, &key, by, ttl_ms)), real).await
    }

    async fn swap(
        &mut self,
        store: String,
        key: String,
        old: Option<Vec<u8>>,
        new: Vec<u8>,
        ttl_ms: Option<u64>,
    ) -> Result<bool, Error> {
        let (profile, id, call) = self.open(&store, Access::Write)?;
        let (state, quota) = (&profile.services.state, quota(profile, call));
        let real = async { Ok(state.swap(id, &key, old.as_deref(), &new, ttl_ms, quota).await?) };
        let values = || (old.as_ref().map(hex::encode), hex::encode(&new));
        call.recorder.answer(|| format!("swap {:?}", (&store, &key, values(), ttl_ms)), real).await
    }
}
