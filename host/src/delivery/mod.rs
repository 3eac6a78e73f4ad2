//! The outbox: requests that an upstream could not take, kept until it can.

use std::sync::Arc;

use tokio::task::JoinSet;

use crate::config::{Config, ConfigError};
use crate::state::DataDir;
use crate::upstream::Upstreams;

pub(crate) struct Outbox;

impl Outbox {
    pub(crate) fn load(
        _: &Config,
        _: &DataDir,
        _: &Upstreams,
        _: Option<&Self>,
    ) -> Result<Arc<Self>, ConfigError> {
        Ok(Arc::new(Self))
    }

    pub(crate) fn start(self: &Arc<Self>, _: &mut JoinSet<()>) {}
}
