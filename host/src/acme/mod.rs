//! Certificates that the gateway gets and renews by itself (RFC 8555).
//!
//! Each domain has a certificate of its own, so that a new or failing domain cannot affect another.
//! A task for each (`renewal.rs`) keeps it current. Listeners hold the same `Managed` value across
//! reloads, and read it at each handshake.

mod certificate;
mod folder;
mod order;
mod renewal;
mod shared;

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;
use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::sign::CertifiedKey;
use tokio::task::JoinSet;

use self::certificate::{Issued, Proof};
use self::folder::Folder;
use self::renewal::Renewal;
use crate::config::acme::Challenge;
use crate::config::{self, FilePath};
use crate::state::{DataDir, Redis};
use crate::telemetry::metrics::{Counter, Report};

/// The ALPN protocol of a TLS-ALPN-01 validation.
pub(crate) const TLS_PROTOCOL: &[u8] = b"acme-tls/1";

/// Dropping the set stops the task that renews.
type Renewing = (Arc<Renewal>, JoinSet<()>);

pub(crate) struct Acme {
    folder: Arc<Folder>,
    /// Also those of a load that is not served yet.
    known: Mutex<BTreeMap<String, Weak<Managed>>>,
    served: Mutex<BTreeMap<String, Renewing>>,
}

/// One domain's certificate.
pub(crate) struct Managed {
    pub(crate) domain: String,
    issued: ArcSwapOption<Issued>,
    /// Set while this or another gateway has an order under way.
    proof: ArcSwapOption<Proof>,
    /// Why the last order failed, until there is a new certificate.
    failure: Mutex<Option<String>>,
    failed_orders: Counter,
}

/// How one domain's certificate is ordered.
#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    domain: String,
    directory: String,
    email: Option<String>,
    ca: Option<FilePath>,
    /// They take turns, until one succeeds.
    challenges: Vec<Challenge>,
}

/// What operators are told of one domain.
pub(crate) struct Standing {
    pub(crate) domain: String,
    /// From when until when its certificate is valid. None until there is one.
    pub(crate) validity: Option<(Timestamp, Timestamp)>,
    pub(crate) failure: Option<String>,
}

impl Plan {
    pub(crate) fn of_all(listeners: &[config::Listener]) -> Vec<Self> {
        let usual: &[Challenge] = match listeners.iter().any(|it| it.tls.is_none()) {
            true => &[Challenge::Http, Challenge::TlsAlpn],
            false => &[Challenge::TlsAlpn],
        };
        let tables = listeners.iter().filter_map(|it| it.tls.as_ref()?.acme.as_ref());
        let plans = tables.flat_map(|table| {
            table.domains.iter().map(|domain| Self {
                domain: domain.0.clone(),
                directory: table.directory.clone(),
                email: table.email.clone(),
                ca: table.ca.clone(),
                challenges: table.challenge.as_ref().map_or(usual.into(), |it| vec![it.value]),
            })
        });
        plans.collect()
    }
}

impl Acme {
    pub(crate) fn new(data: &DataDir) -> Self {
        Self {
            folder: Arc::new(Folder::new(data)),
            known: Mutex::default(),
            served: Mutex::default(),
        }
    }

    /// Reads what the data folder has for a new domain, and contacts nothing.
    pub(crate) fn certificate_for(&self, domain: &str) -> Arc<Managed> {
        let mut known = self.known.lock();
        known.retain(|_, managed| managed.strong_count() > 0);
        known.get(domain).and_then(Weak::upgrade).unwrap_or_else(|| {
            let managed = Arc::new(Managed {
                domain: domain.into(),
                issued: ArcSwapOption::from_pointee(self.folder.certificate(domain)),
                proof: ArcSwapOption::empty(),
                failure: Mutex::default(),
                failed_orders: Counter::new(),
            });
            known.insert(domain.into(), Arc::downgrade(&managed));
            managed
        })
    }

    /// Gets the certificates that only Redis has, so that a new gateway's first client finds one.
    pub(crate) async fn prepare(&self, plans: &[Plan], redis: Option<&Redis>) {
        let renewals = plans.iter().map(|plan| self.renewal(plan, redis));
        for renewal in renewals.filter(|it| it.managed.key().is_none()) {
            if renewal.synchronize().await.is_err() {
                return;
            }
        }
    }

    /// Keeps these certificates current from now on, and no others. An order that is under way goes
    /// on, unless its settings have changed.
    pub(crate) fn follow(&self, plans: &[Plan], redis: Option<&Redis>) {
        let mut served = self.served.lock();
        let mut before = std::mem::take(&mut *served);
        for plan in plans {
            served.entry(plan.domain.clone()).or_insert_with(|| {
                let running = before.remove(&plan.domain);
                running.filter(|(it, _)| it.is_for(plan, redis)).unwrap_or_else(|| {
                    let (renewal, mut task) = (Arc::new(self.renewal(plan, redis)), JoinSet::new());
                    task.spawn(renewal.clone().run());
                    (renewal, task)
                })
            });
        }
    }

    /// Ends the renewals. The certificates serve on.
    pub(crate) fn stop(&self) {
        self.served.lock().values_mut().for_each(|(_, task)| task.abort_all());
    }

    fn renewal(&self, plan: &Plan, redis: Option<&Redis>) -> Renewal {
        Renewal::new(self.certificate_for(&plan.domain), plan, self.folder.clone(), redis)
    }

    /// The answer to an HTTP-01 challenge that is under way.
    pub(crate) fn http_proof(&self, token: &str) -> Option<String> {
        let served = self.served.lock();
        served.values().find_map(|(it, _)| it.managed.proof.load().as_ref()?.for_http(token))
    }

    pub(crate) fn standings(&self) -> Vec<Standing> {
        let served = self.served.lock();
        let standing = |managed: &Managed| Standing {
            domain: managed.domain.clone(),
            validity: managed.issued.load().as_ref().map(|it| (it.not_before, it.not_after)),
            failure: managed.failure.lock().clone(),
        };
        served.values().map(|(renewal, _)| standing(&renewal.managed)).collect()
    }

    pub(crate) fn report(&self, report: &mut Report) {
        for (domain, (renewal, _)) in &*self.served.lock() {
            let (labels, managed) = ([("domain", domain.as_str())], &renewal.managed);
            let help = "1 from a failed order until the domain has a new certificate.";
            report.gauge(
                "gatewright_acme_failing",
                help,
                &labels,
                managed.failure.lock().is_some(),
            );
            let help = "Orders for a certificate that failed.";
            let failed = managed.failed_orders.get();
            report.counter("gatewright_acme_failed_orders_total", help, &labels, failed);
        }
    }
}

impl Managed {
    /// None until the first certificate has been issued.
    pub(crate) fn key(&self) -> Option<Arc<CertifiedKey>> {
        self.issued.load().as_ref().map(|issued| issued.key.clone())
    }

    /// The answer to a TLS-ALPN-01 challenge that is under way.
    pub(crate) fn tls_proof(&self) -> Option<Arc<CertifiedKey>> {
        self.proof.load().as_ref().map(|proof| proof.certificate.clone())
    }
}
