//! The gateway's own API keys.

use std::sync::Arc;

use crate::state::Durable;

pub(crate) struct ApiKeys {}

impl ApiKeys {
    /// Contacts and creates nothing. `previous` is taken over if it keeps its keys in the same place.
    pub(crate) fn load(_place: &Durable, _previous: Option<&Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {})
    }

    /// Called on the main runtime each time that a generation starts serving.
    pub(crate) fn start(self: &Arc<Self>) {}
}
