//! One of the gateway's own keys, as the credential of the request that carried it.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::ApiKeys;
use super::entry::Entry;
use crate::exchange::{Credential, Credentials, RouteFacts, Validity};
use crate::runtime::fair_share::{ClientId, Owner};

struct KeyCredential {
    keys: Arc<ApiKeys>,
    /// As it was when the request arrived.
    admitted: Arc<Entry>,
}

impl ApiKeys {
    /// Adds a key that a filter has looked up to a request's credentials, if it is active.
    pub(crate) fn add_credential(self: &Arc<Self>, entry: &Arc<Entry>, to: &mut Credentials) {
        if entry.is_active() {
            to.add(Arc::new(KeyCredential { keys: self.clone(), admitted: entry.clone() }));
        }
    }
}

impl Credential for KeyCredential {
    fn validity<'a>(&'a self, route: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity> {
        let may_call =
            |key: &Entry| key.services.as_ref().is_none_or(|all| all.contains(&route.service));
        Box::pin(async move {
            let owner = || Owner::new(&route.id, ClientId::of_caller(&self.admitted.name));
            match self.keys.current().cache.get(self.admitted.hash, owner).await {
                Ok(Some(now)) if !now.is_active() => Validity::Revoked("the key is not active"),
                Ok(Some(now)) if may_call(&self.admitted) && !may_call(&now) => {
                    Validity::Revoked("the key has lost this service")
                }
                Ok(Some(_)) => Validity::Valid,
                Ok(None) => Validity::Revoked("the key has been deleted"),
                Err(_) => Validity::Unknown,
            }
        })
    }
}
