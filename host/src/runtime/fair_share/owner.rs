//! Whom a resource is charged to.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::sync::LazyLock;

/// Keyed, so that no client can choose a name that hashes like another's.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A hash of a caller or an address. It means nothing outside this process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub(super) u64);

/// The default is the gateway itself, for work that no request asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(super) route: u64,
    pub(crate) client: ClientId,
}

impl ClientId {
    pub(crate) fn of_caller(caller: impl Hash) -> Self {
        Self(HASHER.hash_one(("caller", caller)))
    }

    /// An IPv6 client usually has a whole /64, so all of that is one client.
    pub(crate) fn of_address(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V4(address) => HASHER.hash_one(address.to_bits()),
            IpAddr::V6(address) => HASHER.hash_one(address.to_bits() >> 64),
        })
    }
}

impl Owner {
    /// `route` is the route's id, or empty for what no route has, such as a connection.
    pub(crate) fn new(route: &str, client: ClientId) -> Self {
        Self { route: HASHER.hash_one(route), client }
    }
}
