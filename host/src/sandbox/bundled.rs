//! The plugins that come with the gateway. `cargo xtask plugins` builds their components.

use std::time::Duration;

use super::Grants;
use crate::config::{Grant, PluginLimits};

/// A bundled plugin has nothing that `[plugins.NAME]` could not give to any other.
pub(crate) struct Bundled {
    pub(crate) name: &'static str,
    pub(crate) component: &'static [u8],
    /// JSON Schema, derived from the plugin's own struct.
    pub(crate) settings_schema: &'static str,
    pub(crate) buffers_json: bool,
    grants: fn() -> Grants,
    cpu: Option<Duration>,
    memory: Option<usize>,
}

macro_rules! plain {
    ($name:literal) => {
        Bundled {
            name: $name,
            component: include_bytes!(concat!("../../bundled/", $name, ".wasm")),
            settings_schema: include_str!(concat!("../../bundled/", $name, ".schema.json")),
            buffers_json: false,
            grants: Grants::default,
            cpu: None,
            memory: None,
        }
    };
}

pub(crate) static ALL: [Bundled; 12] = [
    Bundled {
        grants: || Grants {
            read: Grant::Only(vec![Grant::API_KEYS.into()]),
            // A filter's `manager` setting may name any upstream.
            upstreams: Grant::All,
            ..identity()
        },
        ..plain!("api-key")
    },
    plain!("authorize"),
    // bcrypt is slow on purpose.
    Bundled { grants: identity, cpu: Some(Duration::from_secs(5)), ..plain!("basic-auth") },
    Bundled { grants: identity, ..plain!("client-cert") },
    plain!("concurrency-limit"),
    Bundled { grants: || Grants { upstreams: Grant::All, ..identity() }, ..plain!("forward-auth") },
    plain!("grpc-web"),
    Bundled { grants: || Grants { issuers: Grant::All, ..identity() }, ..plain!("keycloak-jwt") },
    plain!("logging"),
    // It holds a whole document, and parses whole bodies.
    Bundled {
        buffers_json: true,
        cpu: Some(Duration::from_millis(500)),
        memory: Some(1 << 30),
        ..plain!("openapi")
    },
    plain!("quota"),
    plain!("rate-limit"),
];

fn identity() -> Grants {
    Grants { identity: true, ..Grants::default() }
}

pub(crate) fn named(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|bundled| bundled.name == name)
}

impl Bundled {
    pub(crate) fn grants(&self) -> Grants {
        (self.grants)()
    }

    /// Puts its own limits in place of those that `declared` leaves at their defaults.
    pub(crate) fn limits(&self, declared: PluginLimits) -> PluginLimits {
        let usual = PluginLimits::default();
        PluginLimits {
            cpu: self.cpu.filter(|_| declared.cpu == usual.cpu).unwrap_or(declared.cpu),
            memory: self
                .memory
                .filter(|_| declared.memory == usual.memory)
                .unwrap_or(declared.memory),
            ..declared
        }
    }
}
