//! DNS: A, AAAA and SRV records, asked for again when their time to live is over.

mod resolver;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::proto::rr::RData;
use parking_lot::Mutex;

use self::resolver::{FILES_TTL, Found, NEGATIVE_TTL, Records, Resolver};
use super::{Instance, Publisher};
use crate::config::discovery as settings;

pub(super) struct Dns {
    settings: settings::Dns,
    /// Created on first use, and again after `FILES_TTL` to pick up resolv.conf and hosts changes.
    resolver: Mutex<Option<(Instant, Arc<Resolver>)>>,
}

impl Dns {
    pub(super) fn new(settings: &settings::Dns) -> Self {
        Self { settings: settings.clone(), resolver: Mutex::new(None) }
    }

    /// Follows a host in `endpoints`. An empty answer counts as a failure, so the host keeps its
    /// last addresses.
    pub(super) async fn follow_host(&self, host: &str, feed: Publisher<IpAddr>) {
        self.follow(feed, |resolver, _| async move {
            let found = resolver.addresses(host, Records::Any).await?;
            if found.items.is_empty() { Err("the name has no address".into()) } else { Ok(found) }
        })
        .await;
    }

    /// Each address is an instance.
    pub(super) async fn follow_name(
        &self,
        name: &str,
        port: u16,
        tls: bool,
        feed: Publisher<Instance>,
    ) {
        self.follow(feed, |resolver, _| async move {
            let Found { mut items, ttl } = resolver.addresses(name, Records::All).await?;
            // Use only IPv4 if there is any, or a dual-stack server would be listed twice.
            if items.iter().any(IpAddr::is_ipv4) {
                items.retain(IpAddr::is_ipv4);
            }
            let named = Instance::new(tls, name.trim_end_matches('.'), port, 1);
            let at = |address| Some(Instance { addresses: vec![address], ..named.clone()? });
            Ok(Found { items: items.into_iter().filter_map(at).collect(), ttl })
        })
        .await;
    }

    pub(super) async fn follow_srv(&self, name: &str, tls: bool, feed: Publisher<Instance>) {
        self.follow(feed, |resolver, last| targets(resolver, name, tls, last)).await;
    }

    async fn follow<T: PartialEq, F: Future<Output = Result<Found<T>, String>>>(
        &self,
        mut feed: Publisher<T>,
        find: impl Fn(Arc<Resolver>, Arc<[T]>) -> F,
    ) {
        loop {
            match find(self.resolver(), feed.last()).await {
                Ok(Found { items, ttl }) => {
                    feed.publish(items);
                    tokio::time::sleep(self.settings.lifetime(ttl)).await;
                }
                Err(cause) => feed.fail(cause).await,
            }
        }
    }

    fn resolver(&self) -> Arc<Resolver> {
        let mut slot = self.resolver.lock();
        slot.take_if(|(made, _)| made.elapsed() >= FILES_TTL);
        let new = || (Instant::now(), Arc::new(Resolver::new(&self.settings)));
        slot.get_or_insert_with(new).1.clone()
    }
}

/// The SRV targets of the lowest priority that has any with an address.
async fn targets(
    resolver: Arc<Resolver>,
    name: &str,
    tls: bool,
    last: Arc<[Instance]>,
) -> Result<Found<Instance>, String> {
    let Some(lookup) = resolver.srv(name).await? else {
        return Ok(Found { items: Vec::new(), ttl: NEGATIVE_TTL });
    };
    let all = lookup.answers().iter().chain(lookup.additionals());
    let mut ttl = Duration::from_secs(all.map(|record| record.ttl).min().unwrap_or(0).into());
    let mut records = Vec::new();
    for record in lookup.answers() {
        if let RData::SRV(srv) = &record.data {
            records.push(srv.clone());
        }
    }
    records.sort_by_key(|record| record.priority);
    let (mut items, mut priority, mut failure) = (Vec::new(), 0, None);
    for record in records {
        if record.priority > priority && !items.is_empty() {
            break;
        }
        priority = record.priority;
        let target = record.target.to_ascii();
        // The target "." says that there is no such service, and makes no instance.
        let instance =
            Instance::new(tls, target.trim_end_matches('.'), record.port, record.weight.into());
        let Some(mut instance) = instance else { continue };
        let attached = lookup.additionals().iter().filter(|it| it.name == record.target);
        instance.addresses = resolver.usable(attached.filter_map(|it| it.data.ip_addr()));
        if instance.addresses.is_empty() {
            match resolver.addresses(&target, Records::Any).await {
                Ok(found) => (instance.addresses, ttl) = (found.items, ttl.min(found.ttl)),
                Err(cause) => {
                    let known = last.iter().find(|it| it.url.host == instance.url.host);
                    instance.addresses = known.map(|it| it.addresses.clone()).unwrap_or_default();
                    (failure, ttl) = (Some(cause), ttl.min(NEGATIVE_TTL));
                }
            }
        }
        if !instance.addresses.is_empty() {
            items.push(instance);
        }
    }
    match failure {
        Some(cause) if items.is_empty() => Err(cause),
        _ => Ok(Found { items: Instance::ordered(items), ttl }),
    }
}
