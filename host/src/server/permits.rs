//! Shares `server.limits.connections` and the file descriptors fairly among clients' connections.
//!
//! A connection is charged to its peer's address. At either limit a newcomer takes the place of a
//! connection of whoever holds most, an idle one if possible, and is refused if that is itself.
//!
//! A trusted proxy's connections carry many clients. Each counts as a client of its own, so it gets
//! in past any direct client that holds two, and it cannot be revoked. But an HTTP/1.1 connection
//! carries one request at a time, and a client behind the proxy could occupy them all. So such a
//! connection is charged to its request's client once connections are scarce or the request lasts.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};

use super::counts;
use crate::config;
use crate::runtime::descriptors::{self, ADVICE, BUDGET, Descriptor};
use crate::runtime::fair_share::{ClientId, FairLimit, Owner, Permit};

static CONNECTIONS: LazyLock<FairLimit> = LazyLock::new(|| FairLimit::new(0));
static CAPACITY: AtomicUsize = AtomicUsize::new(0);

/// What one connection holds.
pub(super) struct Permits {
    connection: Permit,
    descriptor: Descriptor,
    pub(super) owner: Owner,
    pub(super) is_proxy: bool,
    /// Set while a proxy's connection is charged to a client behind it.
    is_passed_on: AtomicBool,
}

pub(super) fn set_limit(connections: usize) {
    let capacity = connections.min(BUDGET.clients);
    CAPACITY.store(capacity, Relaxed);
    CONNECTIONS.set_capacity(capacity);
}

/// Says which limit has refused a connection.
pub(super) fn shortage(server: &config::Server) -> String {
    describe(CONNECTIONS.used() >= CAPACITY.load(Relaxed), server)
}

fn describe(of_connections: bool, server: &config::Server) -> String {
    match server.limits.connections {
        limit if of_connections && limit <= BUDGET.clients => {
            format!("{limit} are open (server.limits.connections)")
        }
        _ => format!("most of the {} file descriptors are in use; {ADVICE}", BUDGET.limit),
    }
}

fn owner_at(address: IpAddr) -> Owner {
    Owner::new("", ClientId::of_address(address))
}

impl Permits {
    /// None if the connection is refused.
    pub(super) async fn acquire(peer: SocketAddr, server: &config::Server) -> Option<Self> {
        let address = peer.ip().to_canonical();
        let is_proxy = server.trusts(address);
        let owner =
            if is_proxy { Owner::new("", ClientId::of_caller(peer)) } else { owner_at(address) };
        let connection = CONNECTIONS.empty_permit(owner);
        if !connection.grow_if_free(1) {
            CONNECTIONS.wait_for_revoked(BUDGET.spare).await;
            connection.grow(1).then_some(())?;
        }
        let descriptor = Descriptor::acquire(owner).await?;
        let permits = Self { connection, descriptor, owner, is_proxy, is_passed_on: false.into() };
        permits.set_idle(true);
        if is_proxy {
            permits.both().iter().for_each(|permit| permit.set_revocable(false));
        }
        Some(permits)
    }

    /// Charges a balancer's connection to the one client that it carries.
    pub(super) fn give_to(&mut self, client: IpAddr) {
        (self.owner, self.is_proxy) = (owner_at(client), false);
        for permit in self.both() {
            permit.set_owner(self.owner);
            permit.set_revocable(true);
        }
    }

    fn both(&self) -> [&Permit; 2] {
        [&self.connection, self.descriptor.permit()]
    }

    pub(super) fn set_idle(&self, is_idle: bool) {
        self.both().iter().for_each(|permit| permit.set_idle(is_idle));
    }

    /// This registers no waker. One call of `poll_revoked` does so for good.
    pub(super) fn is_revoked(&self) -> bool {
        self.both().iter().any(|permit| permit.is_revoked())
    }

    pub(super) fn poll_revoked(&self, cx: &mut Context<'_>) -> Poll<()> {
        let is_revoked = self.both().iter().any(|permit| permit.poll_revoked(cx).is_ready());
        if is_revoked { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(super) fn revoked(&self) -> impl Future<Output = ()> {
        poll_fn(|cx| self.poll_revoked(cx))
    }

    /// Says which limit has revoked it.
    pub(super) fn cause(&self, server: &config::Server) -> String {
        describe(self.connection.is_revoked(), server)
    }

    /// Notes a new request on a proxy's HTTP/1.1 connection.
    pub(super) fn begin_forwarded(&self, client: impl FnOnce() -> Option<IpAddr>) {
        let are_scarce = counts::CONNECTIONS.present() as usize > CAPACITY.load(Relaxed) / 2;
        self.pass_on((are_scarce || descriptors::are_scarce()).then(client).flatten());
    }

    /// Charges a proxy's connection to a client behind it, or with `None` to itself again.
    pub(super) fn pass_on(&self, client: Option<IpAddr>) {
        if client.is_none() && !self.is_passed_on.load(Relaxed) {
            return;
        }
        self.is_passed_on.store(client.is_some(), Relaxed);
        let owner = client.map_or(self.owner, owner_at);
        for permit in self.both() {
            permit.set_owner(owner);
            permit.set_revocable(client.is_some());
        }
    }
}
