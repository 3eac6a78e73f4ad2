//! The plugins that come with the gateway. `cargo xtask plugins` builds their components.

use super::Grants;
use crate::config::Grant;

pub(crate) struct Bundled {
    pub(crate) name: &'static str,
    pub(crate) component: &'static [u8],
    /// JSON Schema, derived from the plugin's own struct.
    pub(crate) settings_schema: &'static str,
    grants: fn() -> Grants,
}

pub(crate) static ALL: [Bundled; 5] = [
    Bundled {
        name: "api-key",
        component: include_bytes!("../../bundled/api-key.wasm"),
        settings_schema: include_str!("../../bundled/api-key.schema.json"),
        grants: || Grants {
            identity: true,
            read: Grant::Only(vec![Grant::API_KEYS.into()]),
            // A filter's `manager` setting may name any upstream.
            upstreams: Grant::All,
            ..Grants::default()
        },
    },
    Bundled {
        name: "keycloak-jwt",
        component: include_bytes!("../../bundled/keycloak-jwt.wasm"),
        settings_schema: include_str!("../../bundled/keycloak-jwt.schema.json"),
        grants: || Grants { identity: true, issuers: Grant::All, ..Grants::default() },
    },
    Bundled {
        name: "rate-limit",
        component: include_bytes!("../../bundled/rate-limit.wasm"),
        settings_schema: include_str!("../../bundled/rate-limit.schema.json"),
        grants: Grants::default,
    },
    Bundled {
        name: "logging",
        component: include_bytes!("../../bundled/logging.wasm"),
        settings_schema: include_str!("../../bundled/logging.schema.json"),
        grants: Grants::default,
    },
    Bundled {
        name: "grpc-web",
        component: include_bytes!("../../bundled/grpc-web.wasm"),
        settings_schema: include_str!("../../bundled/grpc-web.schema.json"),
        grants: Grants::default,
    },
];

pub(crate) fn named(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|bundled| bundled.name == name)
}

impl Bundled {
    pub(crate) fn grants(&self) -> Grants {
        (self.grants)()
    }
}
