//! Where `lb://` finds a service: fixed instances, Eureka, Consul or Kubernetes.

use toml::Value;

use super::GATEWAY;
use super::output::{Section, TableExt, one_or_list, table};
use super::setting::Setting;
use super::text::Text;

#[derive(Clone, Copy, PartialEq)]
enum Registry {
    Eureka,
    Consul,
    Kubernetes,
}

pub(super) struct Discovery<'a> {
    root: Setting<'a>,
    /// The first that the files have settings for. Spring also goes by the class path.
    configured: Option<Registry>,
    is_used: bool,
}

impl<'a> Discovery<'a> {
    pub(super) fn new(root: Setting<'a>) -> Self {
        let is_on = root.at("spring.cloud.discovery.enabled").flag() != Some(false);
        let mut configured = None;
        for (registry, key, switches) in [
            (Registry::Eureka, "eureka", &["client.enabled"][..]),
            (Registry::Consul, "spring.cloud.consul", &["enabled", "discovery.enabled"]),
            (Registry::Kubernetes, "spring.cloud.kubernetes", &["enabled", "discovery.enabled"]),
        ] {
            let settings = root.at(key);
            if !is_on || switches.iter().any(|switch| settings.at(switch).flag() == Some(false)) {
                settings.mark_read();
            } else if settings.is_set() {
                configured.get_or_insert(registry);
            }
        }
        Self { root, configured, is_used: false }
    }

    /// Says in an upstream's section where the service's endpoints come from.
    pub(super) fn locate(&mut self, service: &str, section: &mut Section, source: Setting<'_>) {
        let listed = self.root.at("spring.cloud.discovery.client.simple.instances").child(service);
        let endpoints: Vec<Text<'_>> = listed.children().into_iter().filter_map(instance).collect();
        if !endpoints.is_empty() {
            section.set("endpoints", one_or_list(endpoints), listed);
            return;
        }
        if self.configured.is_none() && !self.is_used {
            source.todo("the files name no registry for lb://, so Eureka on localhost is assumed");
        }
        self.is_used = true;
        let discover = match self.configured.unwrap_or(Registry::Eureka) {
            Registry::Eureka => table!("eureka" => service),
            Registry::Consul => {
                let settings = self.root.at("spring.cloud.consul.discovery");
                let tags = settings.at("server-list-query-tags").child(service);
                let tags = tags.or(settings.at("default-query-tag")).list();
                let mut discover = table!("consul" => service);
                discover.set_some("tags", Some(tags).filter(|tags| !tags.is_empty()));
                discover.set_some("datacenter", settings.at("datacenters").child(service).text());
                discover
            }
            Registry::Kubernetes => {
                let port = self.root.at("spring.cloud.kubernetes.discovery.primary-port-name");
                let mut discover = table!("kubernetes" => service);
                discover.set_some("port", port.text());
                discover
            }
        };
        section.set("discover", discover, source);
    }

    pub(super) fn has_locator(&self) -> bool {
        self.locator().at("enabled").flag() == Some(true)
    }

    fn locator(&self) -> Setting<'a> {
        self.root.at(GATEWAY).at("discovery.locator")
    }

    /// `[discovery.…]`. `opens_routes` is whether the locator's routes may be served.
    pub(super) fn section(&self, opens_routes: bool) -> Option<Section> {
        let root = self.root;
        root.mark_all_read(&[
            "spring.cloud.loadbalancer.ribbon",
            "spring.cloud.loadbalancer.cache",
        ]);
        if !self.has_locator() {
            self.locator().mark_read();
        }
        let registry =
            self.configured.or((self.is_used || self.has_locator()).then_some(Registry::Eureka))?;
        if registry != Registry::Eureka && self.has_locator() {
            self.locator().todo("only Eureka gives each service a route; write the routes out");
            self.locator().mark_read();
        }
        Some(match registry {
            Registry::Eureka => self.eureka(opens_routes),
            Registry::Consul => consul(root.at("spring.cloud.consul")),
            Registry::Kubernetes => {
                let settings = root.at("spring.cloud.kubernetes");
                let mut section = Section::new("[discovery.kubernetes]", settings);
                section.copy("url", settings.at("client.master-url"));
                section.copy("namespace", settings.at("client.namespace"));
                section
            }
        })
    }

    fn eureka(&self, opens_routes: bool) -> Section {
        let (client, own) = (self.root.at("eureka.client"), self.root.at("eureka.instance"));
        let mut section = Section::new("[discovery.eureka]", client);
        let urls = client.at("service-url.default-zone");
        let text = urls.text().unwrap_or_else(|| urls.literal("http://localhost:8761/eureka/"));
        section.set("urls", text.like("http://localhost"), urls);
        let refresh = client.at("registry-fetch-interval-seconds");
        section.set_some("refresh", refresh.read(|text| text.duration("s")), refresh);
        let routes = self.has_locator().then(|| self.service_routes(opens_routes)).flatten();
        section.set_some("routes", routes, self.locator());
        // The gateway registers its address unless it is given a host, and fetches in any case.
        client.mark_all_read(&["fetch-registry", "healthcheck"]);
        let name = self.root.at("spring.application.name").text();
        let registers = client.at("register-with-eureka").flag() != Some(false);
        let Some(name) = own.at("appname").text().or(name).filter(|_| registers) else {
            own.mark_read();
            return section;
        };
        let mut register = table!("name" => name);
        let prefers_address = own.at("prefer-ip-address").flag() == Some(true);
        let (address, host) = (own.at("ip-address").text(), own.at("hostname").text());
        register.set_some("host", if prefers_address { address } else { host });
        let heartbeat = own.at("lease-renewal-interval-in-seconds");
        register.set_some("heartbeat", heartbeat.read(|text| text.duration("s")));
        register.set_some("metadata", own.at("metadata-map").table());
        own.mark_all_read(&["instance-id", "lease-expiration-duration-in-seconds"]);
        section.set("register", register, own).reason =
            Some("As soon as it runs, the gateway gets a share of this application's traffic.");
        section
    }

    fn service_routes(&self, opens_routes: bool) -> Option<Value> {
        let locator = self.locator();
        let is_lower_case = locator.at("lower-case-service-id").flag() == Some(true);
        locator.at("route-id-prefix").mark_read();
        let own_rules = ["include-expression", "url-expression", "predicates", "filters"];
        let cause = match own_rules.into_iter().find(|key| locator.at(key).is_set()) {
            Some(key) => format!("its {key} is worked out by Java"),
            None if opens_routes => {
                return Some(table!("lower-case" => is_lower_case, "include" => "*").into());
            }
            None => "its routes would lack a default filter".into(),
        };
        locator.mark_read();
        locator
            .todo(format!("the locator is off, since {cause}; write the routes, or set `routes`"));
        None
    }
}

fn instance(settings: Setting<'_>) -> Option<Text<'_>> {
    settings.mark_read();
    if let Some(uri) = settings.at("uri").text() {
        return Some(uri.like("http://localhost"));
    }
    let scheme = if settings.at("secure").flag() == Some(true) { "https" } else { "http" };
    let (host, port) = (settings.at("host").text()?, settings.at("port").text()?);
    Some(host.with(format!("{scheme}://{}:{}", host.value, port.value)))
}

fn consul(settings: Setting<'_>) -> Section {
    let mut section = Section::new("[discovery.consul]", settings);
    let part = |key, default: &str| settings.at(key).text().map_or(default.into(), |it| it.value);
    let (scheme, host) = (part("scheme", "http"), part("host", "localhost"));
    section.set("url", format!("{scheme}://{host}:{}", part("port", "8500")), settings);
    let discovery = settings.at("discovery");
    section.copy("token", discovery.at("acl-token").or(settings.at("token")));
    if discovery.at("register").flag() != Some(false) {
        discovery
            .todo("the gateway does not register in Consul; give the agent a service definition");
    }
    if discovery.at("query-passing").flag() != Some(true) {
        discovery.note("only instances that pass their checks get requests");
    }
    discovery.mark_all_read(&[
        "instance-id",
        "service-name",
        "hostname",
        "prefer-ip-address",
        "health-check-path",
        "health-check-interval",
        "heartbeat",
        "tags",
    ]);
    section.remarks.extend(settings.take_remarks());
    section
}
