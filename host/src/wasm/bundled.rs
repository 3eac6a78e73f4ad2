//! The plugins that come with the gateway. `cargo xtask plugins` builds their components.

use super::Grants;
use crate::config::Grant;

pub(crate) struct Bundled {
    pub(crate) name: &'static str,
    pub(crate) component: &'static [u8],
    identity: bool,
    any_issuer: bool,
}

pub(crate) static ALL: [Bundled; 4] = [
    Bundled {
        name: "api-key",
        component: include_bytes!("../../bundled/api-key.wasm"),
        identity: true,
        any_issuer: false,
    },
    Bundled {
        name: "keycloak-jwt",
        component: include_bytes!("../../bundled/keycloak-jwt.wasm"),
        identity: true,
        any_issuer: true,
    },
    Bundled {
        name: "rate-limit",
        component: include_bytes!("../../bundled/rate-limit.wasm"),
        identity: false,
        any_issuer: false,
    },
    Bundled {
        name: "logging",
        component: include_bytes!("../../bundled/logging.wasm"),
        identity: false,
        any_issuer: false,
    },
];

pub(crate) fn named(name: &str) -> Option<&'static Bundled> {
    ALL.iter().find(|bundled| bundled.name == name)
}

impl Bundled {
    pub(crate) fn grants(&self) -> Grants {
        Grants {
            identity: self.identity,
            issuers: if self.any_issuer { Grant::All } else { Grant::default() },
            ..Grants::default()
        }
    }
}
