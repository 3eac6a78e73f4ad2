//! Filters built into the gateway, for edits too small to be worth a sandbox.

mod strip_prefix;

use std::sync::Arc;

use super::Template;
use crate::config::{ConfigError, Settings};
use crate::exchange::{Exchange, Failure, Verdict};

pub(crate) trait Native: Send + Sync {
    fn on_request(&self, _: &mut Exchange) -> Result<Verdict, Failure> {
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, _: &mut Exchange) -> Result<(), Failure> {
        Ok(())
    }

    /// Each route that uses the filter must capture what these ask for.
    fn templates(&self) -> Vec<&Template> {
        Vec::new()
    }
}

type Build = fn(&Settings) -> Result<Arc<dyn Native>, ConfigError>;

pub(super) const ALL: &[(&str, Build)] = &[("strip-prefix", strip_prefix::build)];
