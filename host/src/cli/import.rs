//! `gatewright import`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use clap::Subcommand;

use crate::app::Loaded;
use crate::config::Config;
use crate::gateway::ProcessState;
use crate::import;
use crate::sandbox::Runtime;
use crate::state::DataDir;

#[derive(Subcommand)]
pub(super) enum Import {
    /// Print a gateway.toml for a Spring Cloud Gateway, and on stderr what is left to do
    Spring {
        /// YAML or .properties files. Later ones win, and a profile's file is found beside them
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
        /// The active profiles, in place of spring.profiles.active
        #[arg(long = "profile", value_name = "NAME", value_delimiter = ',')]
        profiles: Vec<String>,
        /// Exit with 1 if anything is left to do
        #[arg(long)]
        strict: bool,
    },
}

impl Import {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        let Self::Spring { files, profiles, strict } = self;
        let runtime = Runtime::new()?;
        let process_state = ProcessState::new(runtime, DataDir::new(PathBuf::from("data")));
        let load = async |config: &Config| {
            Loaded::build(config, &process_state, Default::default()).await.map(drop)
        };
        let translation = import::spring(&files, &profiles, load).await?;
        std::io::stdout()
            .write_all(translation.toml.as_bytes())
            .context("cannot write to stdout")?;

        translation.remarks.iter().for_each(|remark| eprintln!("{remark}"));
        let todos = translation.remarks.iter().filter(|remark| remark.needs_work).count();
        eprintln!("Routes: {}. Left to do: {todos}.", translation.routes);
        if translation.closed_routes > 0 {
            eprintln!("Routes that answer 503 until you edit them: {}.", translation.closed_routes);
        }
        if !translation.has_sources {
            eprintln!("No src/main is above these files, so no code was searched for guards.");
        }
        if !translation.required_variables.is_empty() {
            eprintln!("Variables to set: {}.", translation.required_variables.join(", "));
        }
        ensure!(!strict || todos == 0, "the import is not complete, and --strict asks for that");
        Ok(())
    }
}
