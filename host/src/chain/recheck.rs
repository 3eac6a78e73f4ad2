//! A credential that only its plugin can judge, such as a key that is listed in the file.
//!
//! The plugin leaves the credential in the attribute `consumer.recheck`. While the request streams,
//! the plugin's entries on the route are run on an empty request that has only that attribute. They
//! are taken from the latest configuration, and one that accepts the credential keeps the stream open.

use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::{Chain, Hook, Placement, Progress};
use crate::exchange::{Caller, Credential, ExchangeCell, Facts, RouteFacts, Validity, Verdict};

/// A route as it is being served. It is dropped when a reload replaces or removes the route.
pub(crate) struct ServedRoute {
    pub(super) chain: Arc<Chain>,
    /// None for the default filters, which the routes of registered services run.
    pub(super) facts: Option<Arc<RouteFacts>>,
}

/// Leads from every version of a route's chain to the one that is being served.
pub(super) type Latest = Arc<Mutex<Weak<ServedRoute>>>;

pub(super) struct Recheck {
    pub(super) latest: Latest,
    /// Of the entry that admitted the caller.
    pub(super) placement: Arc<Placement>,
    pub(super) secret: String,
}

impl Recheck {
    async fn ask(&self, served: &ServedRoute, route: &Arc<RouteFacts>) -> Validity {
        let mut validity = Validity::Revoked("the filter that admitted the caller refuses it");
        for (index, step) in served.chain.steps.iter().enumerate() {
            if step.placement.name != self.placement.name {
                continue;
            }
            let route = Some(served.facts.as_ref().unwrap_or(route).clone());
            let mut exchange = ExchangeCell::new(Facts { route, ..Facts::default() });
            exchange.attributes.set_own(Caller::RECHECK, self.secret.clone());
            let mut progress = Progress::default();
            let context = served.chain.enter(index, &mut exchange, &mut progress);
            // A recheck is no request, and must not count in a candidate's trial.
            let filter = step.filter.current_version().unwrap_or(&*step.filter);
            match filter.call(Hook::Request, &mut exchange, context).result().await {
                Ok(Verdict::Proceed) => return Validity::Valid,
                Ok(Verdict::Reply(reply)) if reply.status.is_client_error() => {}
                _ => validity = Validity::Unknown,
            }
        }
        validity
    }
}

impl Credential for Recheck {
    fn validity<'a>(&'a self, route: &'a Arc<RouteFacts>) -> BoxFuture<'a, Validity> {
        let served = self.latest.lock().upgrade();
        Box::pin(async move {
            match served {
                Some(served) => self.ask(&served, route).await,
                None => Validity::Revoked("the route is gone, and with it the caller's credential"),
            }
        })
    }
}
