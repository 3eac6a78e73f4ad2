//! `gatewright check`

use super::{ConfigFile, print};
use crate::app::{self, Loaded};

pub(super) async fn run(file: &ConfigFile) -> anyhow::Result<()> {
    let config = file.load()?;
    let generation = Loaded::build(&config, &app::lasting(&config)?, None).await?.generation;
    for warning in &generation.warnings {
        eprintln!("warning: {warning}");
    }
    let count = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    print(format_args!(
        "{} is valid: {}, {}, {}",
        file.path.display(),
        count(generation.route_count(), "route"),
        count(config.upstreams.len(), "upstream"),
        count(generation.plugins.current().count(), "plugin"),
    ));
    Ok(())
}
