//! Where an upstream's instances are: registries, and DNS.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tokio::sync::watch;

use crate::config::discovery::{Discover, Registries};
use crate::config::{self, ConfigError};

/// One place at which a service answers.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Instance {
    /// The scheme and the port, and the host for `Host` and TLS.
    pub(crate) url: config::Endpoint,
    /// Sorted, and tried in turn. If there are none, the system resolves the host for each
    /// connection.
    pub(crate) addresses: Vec<IpAddr>,
    /// Above zero.
    pub(crate) weight: u32,
}

/// The last good value, and None until the first try to get one has ended. It changes only when
/// the value does. Whatever follows the source stops once every receiver is dropped.
pub(crate) type Feed<T> = watch::Receiver<Option<Arc<[T]>>>;

/// The registries of one generation.
pub(crate) struct Discovery {}

impl Discovery {
    /// Contacts nothing. Registries whose settings have not changed are taken over.
    pub(crate) fn load(
        _settings: &Registries,
        _previous: Option<&Arc<Self>>,
    ) -> Result<Arc<Self>, ConfigError> {
        Ok(Arc::new(Self {}))
    }

    /// A service's instances. Like the other feeds, it is asked for on the main runtime once the
    /// generation is active, and shared with whoever already follows the same.
    pub(crate) fn instances(&self, _of: &Discover) -> Feed<Instance> {
        watch::channel(None).1
    }

    /// The sorted addresses of a host name in `endpoints`. Empty if it has never been resolved.
    pub(crate) fn addresses(&self, _host: &str) -> Feed<IpAddr> {
        watch::channel(None).1
    }

    /// The services that are to have a route each, by the registry's name for them.
    pub(crate) fn services(&self) -> Feed<(String, Discover)> {
        watch::channel(None).1
    }

    /// Registers the gateway, if it is to be. Called each time that a generation starts serving.
    pub(crate) fn announce(&self, _listeners: &[(SocketAddr, Scheme)]) {}

    /// Deregisters the gateway, within a bounded time.
    pub(crate) async fn withdraw(&self) {}
}

pub(crate) use http::uri::Scheme;
