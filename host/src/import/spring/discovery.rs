//! Where `lb://` finds a service: fixed instances, Eureka, Consul or Kubernetes.

use toml::Table;

use super::output::{Section, TableExt, one_or_list, table};
use super::project::Project;
use super::setting::Setting;
use super::text::Text;

#[derive(Clone, Copy, PartialEq)]
enum Registry {
    Eureka,
    Consul,
    Kubernetes,
    Nacos,
}

pub(super) struct Discovery<'a> {
    root: Setting<'a>,
    /// The first that the build has a client for, or else that the files have settings for.
    configured: Option<Registry>,
}

impl<'a> Discovery<'a> {
    pub(super) fn new(root: Setting<'a>, project: &Project) -> Self {
        let is_on = root.at("spring.cloud.discovery.enabled").flag() != Some(false);
        let both = &["enabled", "discovery.enabled"][..];
        let (mut by_build, mut by_settings) = (None, None);
        for (registry, client, key, switches) in [
            (Registry::Eureka, "eureka-client", "eureka", &["client.enabled"][..]),
            (Registry::Consul, "starter-consul", "spring.cloud.consul", both),
            (Registry::Kubernetes, "starter-kubernetes", "spring.cloud.kubernetes", both),
            (Registry::Nacos, "nacos-discovery", "spring.cloud.nacos", both),
        ] {
            let settings = root.at(key);
            if !is_on || switches.iter().any(|switch| settings.at(switch).flag() == Some(false)) {
                settings.mark_read();
                continue;
            }
            by_build = by_build.or(project.build.has(client).then_some(registry));
            by_settings = by_settings.or(settings.is_set().then_some(registry));
        }
        Self { root, configured: by_build.or(by_settings) }
    }

    pub(super) fn has_registry(&self) -> bool {
        self.configured.is_some() || self.root.at("spring.cloud.discovery.client.simple").is_set()
    }

    pub(super) fn is_eureka(&self) -> bool {
        self.configured == Some(Registry::Eureka)
    }

    /// Says in an upstream's section where the service's endpoints come from.
    pub(super) fn locate(&self, service: &str, section: &mut Section, source: Setting<'_>) {
        let listed = self.root.at("spring.cloud.discovery.client.simple.instances").child(service);
        let endpoints: Vec<Text<'_>> = listed.children().into_iter().filter_map(instance).collect();
        if !endpoints.is_empty() {
            section.set("endpoints", one_or_list(endpoints), listed);
            return;
        }
        let discover = match self.configured {
            None | Some(Registry::Nacos) => {
                let address = source.variable(
                    &format!("{}_URL", source.literal(service).shown()),
                    "http://localhost",
                );
                let cause = if self.configured.is_some() {
                    "Nacos is not supported"
                } else {
                    "no registry is named"
                };
                source
                    .todo(format!("{cause}, so set {} to the service's address", address.shown()));
                section.set("endpoints", address, source);
                return;
            }
            Some(Registry::Eureka) => table!("eureka" => service),
            Some(Registry::Consul) => {
                let settings = self.root.at("spring.cloud.consul.discovery");
                let tags = settings.at("server-list-query-tags").child(service);
                let tags = tags.or(settings.at("default-query-tag")).list();
                let mut discover = table!("consul" => service);
                discover.set_some("tags", Some(tags).filter(|tags| !tags.is_empty()));
                discover.set_some("datacenter", settings.at("datacenters").child(service).text());
                discover
            }
            Some(Registry::Kubernetes) => {
                let port = self.root.at("spring.cloud.kubernetes.discovery.primary-port-name");
                let mut discover = table!("kubernetes" => service);
                discover.set_some("port", port.text());
                discover
            }
        };
        section.set("discover", discover, source);
    }

    /// `[discovery.…]`. `routes` is Eureka's, if its services get routes.
    pub(super) fn section(&self, routes: Option<Table>) -> Option<Section> {
        let root = self.root;
        root.mark_all_read(&[
            "spring.cloud.loadbalancer.ribbon",
            "spring.cloud.loadbalancer.cache",
        ]);
        Some(match self.configured? {
            Registry::Nacos => {
                let nacos = root.at("spring.cloud.nacos");
                nacos.mark_read();
                nacos.todo("Nacos is not supported: the gateway neither finds services nor registers there");
                return None;
            }
            Registry::Eureka => self.eureka(routes),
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

    fn eureka(&self, routes: Option<Table>) -> Section {
        let (client, own) = (self.root.at("eureka.client"), self.root.at("eureka.instance"));
        let mut section = Section::new("[discovery.eureka]", client);
        let urls = client.at("service-url.default-zone");
        let text = urls.text().unwrap_or_else(|| urls.literal("http://localhost:8761/eureka/"));
        section.set("urls", text.like("http://localhost"), urls);
        let refresh = client.at("registry-fetch-interval-seconds");
        section.set_some("refresh", refresh.read(|text| text.duration("s")), refresh);
        section.set_some("routes", routes, client);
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
