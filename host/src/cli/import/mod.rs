//! `gatewright import`.

mod scaffold;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use clap::Subcommand;

use crate::app::Loaded;
use crate::client::Url;
use crate::config::Config;
use crate::gateway::ProcessState;
use crate::import;
use crate::sandbox::Runtime;
use crate::state::DataDir;

#[derive(Subcommand)]
pub(super) enum Import {
    /// Print a gateway.toml for a Spring Cloud Gateway, and on stderr what is left to do
    Spring {
        /// The gateway's module, and any further YAML or .properties files, of which later ones win
        #[arg(value_name = "DIR|FILE", required = true)]
        paths: Vec<PathBuf>,
        /// Write a plugin's project into this folder for each filter that is Java code
        #[arg(long, value_name = "DIR")]
        scaffold: Option<PathBuf>,
        /// The active profiles, in place of spring.profiles.active
        #[arg(long = "profile", value_name = "NAME", value_delimiter = ',')]
        profiles: Vec<String>,
        /// Exit with 1 if anything is left to do
        #[arg(long)]
        strict: bool,
    },
    /// Print a gateway.toml that guards and validates an API, and on stderr what is left to do
    Openapi {
        /// An OpenAPI 3.0 or 3.1 document, in YAML or JSON
        #[arg(value_name = "FILE")]
        document: PathBuf,
        /// The service's address, in place of the document's first server
        #[arg(long, value_name = "URL")]
        upstream: Option<Url>,
    },
}

impl Import {
    pub(super) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Spring { paths, scaffold, profiles, strict } => {
                spring(&paths, scaffold.as_deref(), &profiles, strict).await
            }
            Self::Openapi { document, upstream } => openapi(&document, upstream.as_ref()),
        }
    }
}

fn openapi(document: &Path, upstream: Option<&Url>) -> anyhow::Result<()> {
    let import::openapi::Translation { toml, todos, operations, closed } =
        import::openapi::translate(document, upstream)?;
    std::io::stdout().write_all(toml.as_bytes()).context("cannot write to stdout")?;
    todos.iter().for_each(|todo| eprintln!("to do: {todo}"));
    eprintln!("Operations: {operations}. Closed: {closed}. Left to do: {}.", todos.len());
    Ok(())
}

async fn spring(
    paths: &[PathBuf],
    scaffold_in: Option<&Path>,
    profiles: &[String],
    strict: bool,
) -> anyhow::Result<()> {
    let runtime = Runtime::new()?;
    let process_state = ProcessState::new(runtime, DataDir::new(PathBuf::from("data")));
    let load = async |config: &Config| {
        Loaded::build(config, &process_state, Default::default()).await.map(drop)
    };
    let translation = import::spring::translate(paths, profiles, scaffold_in, load).await?;
    let written =
        translation.scaffolds.iter().map(scaffold::write).collect::<anyhow::Result<Vec<_>>>()?;
    std::io::stdout().write_all(translation.toml.as_bytes()).context("cannot write to stdout")?;

    if !translation.has_sources {
        eprintln!("{}", import::spring::NO_JAVA);
    }
    translation.remarks.iter().for_each(|remark| eprintln!("{remark}"));
    let todos = translation.remarks.iter().filter(|remark| remark.needs_work).count();
    eprintln!("Routes: {}. Left to do: {todos}.", translation.routes);
    if translation.closed_routes > 0 {
        eprintln!("Routes that answer 503 until you edit them: {}.", translation.closed_routes);
    }
    written.iter().for_each(|line| eprintln!("{line}"));
    if !translation.required_variables.is_empty() {
        eprintln!("Variables to set: {}.", translation.required_variables.join(", "));
    }
    ensure!(!strict || todos == 0, "the import is not complete, and --strict asks for that");
    Ok(())
}
