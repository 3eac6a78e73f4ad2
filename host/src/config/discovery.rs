//! `[discovery]`, and an upstream's `discover`: where endpoints are looked up.

use serde::Deserialize;

use super::{ConfigError, FilePath, Located};

/// The `[discovery]` table.
#[derive(Clone, Default, PartialEq, Deserialize)]
pub(crate) struct Registries {}

/// An upstream's `discover`.
#[derive(Clone, PartialEq, Deserialize)]
pub(crate) struct Discover {}

/// `[discovery.eureka] routes`: a route for each registered service.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ServiceRoutes {
    /// Whether paths spell the service's name in lower case, and not as the registry does.
    pub(crate) lower_case: bool,
}

impl Registries {
    /// Fails unless the registry that `discover` names can be used.
    pub(super) fn check_use(&self, _discover: &Located<Discover>) -> Result<(), ConfigError> {
        Ok(())
    }

    pub(crate) fn service_routes(&self) -> Option<Located<ServiceRoutes>> {
        None
    }

    /// The files whose change calls for a reload.
    pub(crate) fn files(&self) -> Vec<&FilePath> {
        Vec::new()
    }
}
