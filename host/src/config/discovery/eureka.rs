//! `[discovery.eureka]`: the servers, the gateway's own entry, and the route for each service.

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};

use super::routes::Routes;
use super::{RegistryUrl, Word, endpoint};
use crate::config::deserializer::non_empty;
use crate::config::schema::Either;
use crate::config::units::{AnyDuration, NonZeroDuration, seconds};
use crate::config::{ConfigError, FilePath, Located, Secret, from_node};

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
pub(crate) struct Registration {
    /// The application's name. Required.
    pub(crate) name: Word,
    /// The instance's id. Default: HOST:NAME:PORT.
    pub(crate) id: Option<Located<String>>,
    /// Where others reach the gateway. Default: the first listener's address.
    pub(crate) host: Option<Located<String>>,
    /// Default: the first listener's port.
    pub(crate) port: Option<NonZeroU16>,
    /// Whether that port speaks HTTPS. Default: as the first listener does.
    pub(crate) tls: Option<bool>,
    /// The lease lasts three times as long. Default: 30s.
    #[serde(default = "seconds::<30>", with = "NonZeroDuration")]
    pub(crate) heartbeat: Duration,
    /// The instance's metadata.
    #[serde(default)]
    pub(crate) metadata: BTreeMap<String, String>,
}

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Eureka {
    /// The servers, such as `http://localhost:8761/eureka/`. Required.
    #[serde(deserialize_with = "urls")]
    #[schemars(with = "Vec<String>")]
    pub(crate) urls: Vec<RegistryUrl>,
    /// For basic authentication.
    username: Option<Located<String>>,
    /// For basic authentication.
    password: Option<Secret>,
    /// PEM file of the authorities to trust. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// How often the registry is fetched. Default: 5s.
    #[serde(default = "seconds::<5>", with = "NonZeroDuration")]
    pub(crate) refresh: Duration,
    /// Time for one call to one server. Default: 5s.
    #[serde(default = "seconds::<5>", with = "NonZeroDuration")]
    pub(crate) timeout: Duration,
    /// How long after an outage a missing service keeps its instances. Default: 90s.
    #[serde(default = "seconds::<90>", with = "AnyDuration")]
    pub(crate) grace: Duration,
    /// Connect to an instance's address, not its host name. Default: false.
    #[serde(default)]
    pub(crate) prefer_ip: bool,
    /// The gateway's own entry.
    pub(crate) register: Option<Registration>,
    /// A route for each service. Needs include, or a guard in the default filters. Default: false.
    #[schemars(with = "Either<bool, Routes>")]
    #[serde(default, deserialize_with = "routes")]
    pub(super) routes: Option<Located<Routes>>,
}

impl Eureka {
    /// Whether the service is to have a route. The gateway's own would lead back to it.
    pub(crate) fn has_route_for(&self, service: &str) -> bool {
        self.routes.as_ref().is_some_and(|routes| routes.takes(service))
            && !self.register.as_ref().is_some_and(|own| own.name.eq_ignore_ascii_case(service))
    }

    /// A user's name and password, for URLs that carry none.
    pub(crate) fn login(&self) -> Option<(&String, &Secret)> {
        self.username.as_deref().zip(self.password.as_ref())
    }

    pub(super) fn check(&self) -> Result<(), ConfigError> {
        match (&self.username, &self.password) {
            (Some(name), None) => Err(name.location.error("username needs password beside it")),
            (None, Some(it)) => Err(it.location().error("password needs username beside it")),
            _ => self.register.iter().try_for_each(Registration::check),
        }
    }
}

/// An item may hold several URLs with commas between them, as Spring's `defaultZone` does.
fn urls<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<RegistryUrl>, D::Error> {
    let urls = from_node(deserializer, |list| {
        let mut urls = Vec::new();
        for item in list.as_list() {
            let texts = item.text("a string")?.split(',').map(str::trim);
            for text in texts.filter(|text| !text.is_empty()) {
                urls.push(RegistryUrl::written_at(text, item)?);
            }
        }
        Ok(urls)
    })?;
    non_empty(urls, "urls is empty; name a server, such as \"http://localhost:8761/eureka/\"")
}

fn routes<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Located<Routes>>, D::Error> {
    from_node(deserializer, |node| match node.read::<bool>() {
        Ok(is_on) => Ok(is_on.then(|| node.locate(Routes::default()))),
        Err(_) if node.is_table() => node.read(),
        Err(_) => Err(node.error("expected true or false, or a table")),
    })
}

impl Registration {
    fn check(&self) -> Result<(), ConfigError> {
        if let Some(host) = &self.host
            && endpoint(false, host, 80).is_none()
        {
            let error = host.location.error("host is not a host name or an IP address");
            return Err(error.with_fix("write it without a scheme or a port"));
        }
        match &self.id {
            Some(id) if id.trim_matches(['.', ' ']).is_empty() || id.contains('/') => {
                Err(id.location.error("id cannot be empty or hold \"/\""))
            }
            _ => Ok(()),
        }
    }
}
