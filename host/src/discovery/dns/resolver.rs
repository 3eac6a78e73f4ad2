//! Single DNS lookups, using the hosts file and the search domains.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join;
use hickory_resolver::config::{
    NameServerConfig, ProtocolConfig, ResolveHosts, ResolverConfig, ResolverOpts,
};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::system_conf::read_system_conf;
use hickory_resolver::{Hosts, TokioResolver};
use tokio::time::{Instant, timeout_at};

use crate::config::discovery::{self as settings, Family};

/// How long the contents of resolv.conf and the hosts file are cached.
pub(super) const FILES_TTL: Duration = Duration::from_secs(30);
/// How long an empty answer is cached. Zones often ask for minutes, which would delay a new
/// service.
pub(super) const NEGATIVE_TTL: Duration = Duration::from_secs(5);

pub(super) struct Resolver {
    /// An error here is reported only on a query, so the hosts file works without a name server.
    servers: Result<Servers, String>,
    hosts: Hosts,
    search: Vec<Name>,
    ndots: usize,
    family: Family,
}

struct Servers {
    /// Goes on to TCP if an answer says that it is truncated.
    over_udp: TokioResolver,
    over_tcp: TokioResolver,
    timeout: Duration,
    /// Set when TCP timed out but UDP worked, so that a firewall does not delay every query.
    is_tcp_blocked: AtomicBool,
}

/// How many of a name's records the caller needs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Records {
    /// A partial answer will do, since all addresses belong to one endpoint.
    Any,
    /// Each is an instance. Consul cuts an answer down to what fits a UDP packet without marking it
    /// as truncated, so these are asked for over TCP first.
    All,
}

/// What DNS said, which may be that there is nothing.
pub(super) struct Found<T> {
    pub(super) items: Vec<T>,
    pub(super) ttl: Duration,
}

impl Resolver {
    pub(super) fn new(settings: &settings::Dns) -> Self {
        let (system, mut options) = read_system_conf().unwrap_or_else(|_| {
            (ResolverConfig::from_name_servers(Vec::new()), Default::default())
        });
        let (domain, search, mut servers) = system.into_parts();
        let search = match &settings.search {
            Some(own) => own.iter().filter_map(|it| Name::from_ascii(&**it).ok()).collect(),
            None if search.is_empty() => domain.into_iter().collect(),
            None => search,
        };
        if !settings.servers.is_empty() {
            servers = settings.servers.iter().copied().map(name_server).collect();
        }
        let ndots = options.ndots;
        // No cache is needed, since each feed keeps its answer for the TTL.
        options.cache_size = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.timeout = settings.timeout;
        options.attempts = 1;
        // Most systems leave EDNS off, which limits a UDP answer to 512 bytes.
        options.edns0 = true;
        let servers = if servers.is_empty() {
            Err("the system names no DNS server; set servers in [discovery.dns]".to_owned())
        } else {
            Servers::new(servers, &options).map_err(|error| error.to_string())
        };
        let hosts = Hosts::from_system().unwrap_or_default();
        Self { servers, hosts, search, ndots, family: settings.family }
    }

    /// Sorted, which puts IPv4 first.
    pub(super) async fn addresses(
        &self,
        host: &str,
        wanted: Records,
    ) -> Result<Found<IpAddr>, String> {
        if let Ok(address) = host.parse() {
            return Ok(Found { items: vec![address], ttl: Duration::MAX });
        }
        let name = parse(host)?;
        let in_file = |kind| self.hosts.lookup_static_host(&Query::query(name.clone(), kind));
        let listed = self.found(&[in_file(RecordType::A), in_file(RecordType::AAAA)]);
        if !listed.items.is_empty() {
            return Ok(Found { ttl: FILES_TTL, ..listed });
        }
        let found = self.search(name, |name| async move {
            let ask = |kind| self.ask(name.clone(), kind, wanted);
            let lookups = match join(ask(RecordType::A), ask(RecordType::AAAA)).await {
                // Some servers fail every question for AAAA.
                (Ok(Some(v4)), Err(_)) => [Some(v4), None],
                (v4, v6) => [v4?, v6?],
            };
            Ok(Some(self.found(&lookups)).filter(|found| !found.items.is_empty()))
        });
        Ok(found.await?.unwrap_or(Found { items: Vec::new(), ttl: NEGATIVE_TTL }))
    }

    pub(super) async fn srv(&self, name: &str) -> Result<Option<Lookup>, String> {
        self.search(parse(name)?, |name| self.ask(name, RecordType::SRV, Records::All)).await
    }

    /// Sorted, and of the family that is wanted.
    pub(super) fn usable(&self, addresses: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
        let unless = |it: &IpAddr| if it.is_ipv4() { Family::Ipv6 } else { Family::Ipv4 };
        let mut addresses: Vec<_> = addresses.filter(|it| self.family != unless(it)).collect();
        addresses.sort();
        addresses.dedup();
        addresses
    }

    fn found(&self, lookups: &[Option<Lookup>]) -> Found<IpAddr> {
        let records = || lookups.iter().flatten().flat_map(Lookup::answers);
        let ttl = records().map(|record| record.ttl).min().unwrap_or_default();
        let items = self.usable(records().filter_map(|record| record.data.ip_addr()));
        Found { items, ttl: Duration::from_secs(ttl.into()) }
    }

    /// Tries the name in each search domain. hickory's own search reports only the last outcome, so
    /// an earlier failure could look like "no such name" and empty an upstream.
    async fn search<T, F: Future<Output = Result<Option<T>, String>>>(
        &self,
        mut name: Name,
        ask: impl Fn(Name) -> F,
    ) -> Result<Option<T>, String> {
        let domains = if name.is_fqdn() { &[] } else { &self.search[..] };
        let mut names: Vec<Name> =
            domains.iter().filter_map(|domain| name.clone().append_domain(domain).ok()).collect();
        let goes_first = usize::from(name.num_labels()) > self.ndots || name.is_localhost();
        name.set_fqdn(true);
        names.insert(if goes_first { 0 } else { names.len() }, name);
        let mut outcome = Ok(None);
        for name in names {
            match ask(name).await {
                Ok(None) => {}
                Ok(found) => return Ok(found),
                Err(cause) => outcome = outcome.and(Err(cause)),
            }
        }
        outcome
    }

    async fn ask(
        &self,
        name: Name,
        kind: RecordType,
        wanted: Records,
    ) -> Result<Option<Lookup>, String> {
        let other_family = [(Family::Ipv6, RecordType::A), (Family::Ipv4, RecordType::AAAA)];
        if other_family.contains(&(self.family, kind)) {
            return Ok(None);
        }
        let servers = self.servers.as_ref()?;
        let mut has_timed_out = false;
        if wanted == Records::All && !servers.is_tcp_blocked.load(Relaxed) {
            let deadline = Instant::now() + servers.timeout;
            match timeout_at(deadline, lookup(&servers.over_tcp, name.clone(), kind)).await {
                Ok(Ok(found)) => return Ok(found),
                _ => has_timed_out = Instant::now() >= deadline,
            }
        }
        let found = lookup(&servers.over_udp, name, kind).await?;
        // UDP worked, so a TCP timeout means that TCP is blocked.
        servers.is_tcp_blocked.fetch_or(has_timed_out, Relaxed);
        Ok(found)
    }
}

impl Servers {
    fn new(servers: Vec<NameServerConfig>, options: &ResolverOpts) -> Result<Self, NetError> {
        let build = |servers| {
            let config = ResolverConfig::from_name_servers(servers);
            let builder =
                TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
            builder.with_options(options.clone()).build()
        };
        let mut without_udp = servers.clone();
        for server in &mut without_udp {
            server.connections.retain(|it| matches!(it.protocol, ProtocolConfig::Tcp));
        }
        Ok(Self {
            over_udp: build(servers)?,
            over_tcp: build(without_udp)?,
            timeout: options.timeout,
            is_tcp_blocked: AtomicBool::new(false),
        })
    }
}

async fn lookup(
    resolver: &TokioResolver,
    name: Name,
    kind: RecordType,
) -> Result<Option<Lookup>, String> {
    match resolver.lookup(name, kind).await {
        Ok(lookup) => Ok(Some(lookup)),
        Err(error) if error.is_no_records_found() => Ok(None),
        Err(error) => Err(error.to_string()),
    }
}

fn parse(name: &str) -> Result<Name, String> {
    Name::from_ascii(name).map_err(|_| "this is not a name that DNS can hold".into())
}

fn name_server(address: SocketAddr) -> NameServerConfig {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    server
}
