//! `gatewright check`

use clap::Args;

use super::{ConfigFile, print};
use crate::app::{self, Storage};
use crate::server::Certificates;
use crate::state::DataDir;

#[derive(Args)]
pub(super) struct Check {
    /// Fetch nothing that is given by URL: check the copies that the gateway has kept
    #[arg(long)]
    offline: bool,
}

impl Check {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let (mut draft, snapshot) = file.exactly(self.offline).await?;
        let certificates = Certificates::read(&draft.config);
        certificates.refuse_invalid(&Certificates::default(), &mut draft.errors);
        let (config, generation) = app::dry_run(draft, &snapshot, !self.offline).await?;
        // Only a warning, since a draft is often checked under another name before it is moved.
        let about_data = Storage::of(&config, DataDir::of(&config))?.warning();
        let warnings = generation.warnings.iter().cloned().chain(about_data);
        for warning in warnings.chain(certificates.warnings()) {
            eprintln!("warning: {warning}");
        }
        let count = |count, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
        let is_copy = self.offline && config.location.origin().url().is_some();
        print(format_args!(
            "{}{file} is valid: {}, {}, {}",
            if is_copy { "The copy of " } else { "" },
            count(generation.route_count(), "route"),
            count(config.upstreams.len(), "upstream"),
            count(generation.plugins.current().count(), "plugin"),
        ));
        for certificate in certificates.iter() {
            print(format_args!("{} is valid until {:.0}", certificate.file, certificate.not_after));
        }
        Ok(())
    }
}
