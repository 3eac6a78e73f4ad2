//! The gateway with what stands around it, and what can go wrong there.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use super::neighbour::{CONNECTIONS, INSTANCES, STREAMS};
use super::service::Service;
use super::ticket::{KEY_START, key_list};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    PluginSwap,
    BrokenPlugin,
    NewConfiguration,
    BrokenConfiguration,
    OneServiceDies,
    BothServicesDie,
    RedisDies,
    RedisFreezes,
    IssuerDies,
}

pub(super) const FAULTS: [Fault; 9] = [
    Fault::PluginSwap,
    Fault::BrokenPlugin,
    Fault::NewConfiguration,
    Fault::BrokenConfiguration,
    Fault::OneServiceDies,
    Fault::BothServicesDie,
    Fault::RedisDies,
    Fault::RedisFreezes,
    Fault::IssuerDies,
];

/// Those that must cost no request.
pub(super) const RELOADS: [Fault; 4] =
    [Fault::PluginSwap, Fault::BrokenPlugin, Fault::NewConfiguration, Fault::BrokenConfiguration];

pub(super) struct Site {
    pub(super) gateway: Gateway,
    pub(super) issuer: Issuer,
    /// The last is the mirror.
    services: [Service; 3],
    redis: Redis,
    config: String,
    changes: usize,
    /// The distinct refusals in the log so far: the client, the message, who refused and why.
    refusals: RefCell<BTreeSet<[String; 4]>>,
}

impl Site {
    pub(super) fn new() -> Self {
        crate::policies::compile_large_plugins();
        let (issuer, redis) = (Issuer::http(), Redis::new());
        let services = [Service::new(), Service::new(), Service::new()];
        // At the defaults, the honest traffic alone would overload the quick build, and be shed.
        let (backlog, redis_timeout) = match is_quick_build() {
            true => ("limits.backlog = '1500ms'", "timeout = '1s'"),
            false => ("", ""),
        };
        let config = format!(
            r#"
            [redis]
            url = "{redis_url}"
            {redis_timeout}

            [issuers.shop]
            url = "{issuer}"
            audience = "soak"
            refresh = "1s"

            [upstreams.service]
            endpoints = ["{first}", "{second}"]
            ejection = {{ duration = "200ms" }}

            [upstreams.mirror]
            endpoints = "{mirror}"

            [defaults]
            filters = [
              {{ use = "logging" }},
              {{ use = "api-key", keys = [{keys}] }},
              {{ use = "keycloak-jwt", issuer = "shop" }},
              {{ use = "rate-limit", rate = "1000000/s" }},
              {{ use = "authorize", rule = "consumer == subject" }},
              {{ use = "concurrency-limit", max = 100000 }},
              {{ use = "quota", limit = "1000000000/month" }},
              {{ use = "misbehaving" }},
              {{ use = "compress", types = "application/octet-stream" }},
            ]
            {whole}{streamed}{buffered}{limited}"#,
            redis_url = redis.url(),
            first = services[0].port,
            second = services[1].port,
            mirror = services[2].port,
            keys = key_list(),
            buffered =
                route("buffered", "service", "{ use = 'probe', request = 'body-length request' }"),
            limited = route("limited", "service", "{ use = 'rate-limit', rate = '20/s' }"),
            whole = route(
                "whole",
                "service",
                "{ use = 'probe' }, { use = 'cache', ttl = '1s' }, { use = 'mirror', upstream = 'mirror', percent = 10 }"
            ),
            streamed = route(
                "streamed",
                "service",
                "{ use = 'probe', request = 'stream request copy', response = 'stream response copy' }"
            ),
        );
        let gateway = Gateway::builder()
            .server(&format!("watch = false\nlimits.connections = {CONNECTIONS}\n{backlog}"))
            .plugin("misbehaving", guest("misbehaving"), "limits.memory = '16MiB'")
            .guest("probe", &format!("limits.instances = {INSTANCES}\nlimits.streams = {STREAMS}"))
            .start(&config);
        Self { gateway, issuer, services, redis, config, changes: 0, refusals: RefCell::default() }
    }

    /// Whatever it breaks is mended when it returns.
    pub(super) fn suffer(&mut self, fault: Fault, outage: Duration) {
        self.changes += 1;
        let (plugin, config) = (probe_version(self.changes % 3), self.changed_config());
        match fault {
            Fault::PluginSwap => self.load("probe.wasm", &plugin, "reloaded"),
            Fault::BrokenPlugin => {
                self.load("probe.wasm", &plugin[..plugin.len() / 2], "reload failed");
                self.gateway.folder.replace("probe.wasm", plugin);
            }
            Fault::NewConfiguration => self.load("gateway.toml", config.as_bytes(), "reloaded"),
            Fault::BrokenConfiguration => {
                let broken = config.replace("issuer = ", "isuer = ");
                self.load("gateway.toml", broken.as_bytes(), "reload failed");
                self.gateway.folder.replace("gateway.toml", config);
            }
            Fault::OneServiceDies | Fault::BothServicesDie => {
                let dying = if fault == Fault::OneServiceDies { 1 } else { 2 };
                self.services[..dying].iter_mut().for_each(Service::stop);
                sleep(outage);
                self.services[..dying].iter_mut().for_each(Service::start);
            }
            Fault::RedisDies => {
                self.redis.stop();
                sleep(outage);
                self.redis.start();
            }
            Fault::RedisFreezes => {
                self.redis.signal(Signal::STOP);
                sleep(outage);
                self.redis.signal(Signal::CONT);
            }
            Fault::IssuerDies => {
                self.issuer.stop();
                sleep(outage);
                self.issuer.start();
            }
        }
    }

    fn changed_config(&self) -> String {
        let extra = route(&format!("extra-{}", self.changes), "service", "");
        self.gateway.config(format!("{}{extra}", self.config))
    }

    fn load(&self, file: &str, content: &[u8], message: &str) {
        self.gateway.folder.replace(file, content);
        self.gateway.logs_after(message, || self.gateway.signal(Signal::HUP));
    }

    /// Looks at what the services and the log have seen since the last time.
    #[track_caller]
    pub(super) fn assert_sound(&self) {
        self.services.iter().for_each(Service::assert_no_offence);
        let log = self.gateway.log.take();
        // A line that is not JSON is the host's own panic. Every token starts with `eyJ`.
        let is_wrong = |line: &&str| {
            !line.starts_with('{') || line.contains(KEY_START) || line.contains("eyJ")
        };
        assert_eq!(log.lines().find(is_wrong), None);
        let is_refusal =
            |line: &&str| line.contains(r#""status":503"#) || line.contains("are refused");
        for line in log.lines().filter(is_refusal) {
            let line: serde_json::Value = serde_json::from_str(line).unwrap();
            let fields = ["client_ip", "message", "refused_by", "reason"];
            self.refusals
                .borrow_mut()
                .insert(fields.map(|it| line[it].as_str().unwrap_or("-").into()));
        }
    }

    /// A line for each cause of a 503 so far, which the end of the log is too short to show.
    pub(super) fn refusals(&self) -> String {
        self.assert_sound();
        String::from_iter(self.refusals.borrow().iter().map(|it| it.join(" | ") + "\n"))
    }
}
