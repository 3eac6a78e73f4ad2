//! `backchannel-logout`

use std::sync::Arc;

use super::Access;
use crate::config::{ConfigError, Settings};
use crate::exchange::Reserved;
use crate::wasm::Services;

pub(super) fn build(
    settings: &Settings,
    _: &Arc<Services>,
    _: &mut Reserved,
) -> Result<Arc<dyn Access>, ConfigError> {
    Err(settings.location().error("this filter is not available"))
}
