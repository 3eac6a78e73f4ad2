//! `store`: state that outlives a request.

use gatewright_rules::limits::DURABLE_STORE;

use super::{HookCall, Host, shorten};
use crate::config::Grant;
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
        let real = async {
            let found = profile.services.api_keys.find(key, || call.exchange.owner()).await?;
            if let Some(entry) = found.as_ref().filter(|_| call.phase.admits_callers()) {
                profile.services.api_keys.add_credential(entry, &mut call.exchange.credentials);
            }
            Ok(found.map(|entry| ApiKey {
                name: entry.name.clone(),
                status_unless_active: (!entry.is_active()).then(|| entry.status.into()),
                services: entry.services.clone(),
                rate: entry.rate.clone(),
                burst: entry.burst,
            }))
        };
        call.recorder.answer(|| format!("find-api-key {key}"), real).await
    }
}

fn quota(profile: &Profile, call: &HookCall) -> Quota {
    Quota { bytes: profile.limits.store as u64, client: Some(call.exchange.caller().client_id()) }
}

impl wit::Host for Host {
    async fn get(&mut self, store: String, key: String) -> Result<Option<Vec<u8>>, Error> {
        let (profile, id, call) = self.open(&store, Access::Read)?;
        let real = async {
            let StoreId::Shared(Grant::API_KEYS) = id else {
                return Ok(profile.services.state.get(id, &key).await?);
            };
            let found =
                profile.services.api_keys.find_by_hash(&key, || call.exchange.owner()).await?;
            if let Some(entry) = found.as_ref().filter(|_| call.phase.admits_callers()) {
                profile.services.api_keys.add_credential(entry, &mut call.exchange.credentials);
            }
            Ok(found.map(|entry| entry.to_json().into_bytes()))
        };
        call.recorder.answer(|| format!("get {:?}", (&store, &key)), real).await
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
