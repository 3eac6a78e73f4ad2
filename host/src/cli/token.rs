//! `gatewright token`

use anyhow::bail;
use clap::Args;
use serde_json::Value;

use super::{ConfigFile, print};
use crate::config::Time;
use crate::identity;

#[derive(Args)]
pub(super) struct Token {
    /// The issuer's name in the configuration
    #[arg(long, value_name = "NAME")]
    issuer: String,
    /// Who the token is for: its `sub`
    #[arg(long)]
    subject: String,
    /// Realm roles, separated by commas
    #[arg(long, value_delimiter = ',')]
    roles: Vec<String>,
    /// Another claim, such as email=ada@example.com. A value that is JSON is taken as JSON
    #[arg(long, value_name = "NAME=VALUE", value_parser = claim)]
    claim: Vec<(String, Value)>,
    /// How long the token lasts
    #[arg(long, value_name = "TIME", default_value = "1h")]
    expires: Time,
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), serde_json::from_str(value).unwrap_or_else(|_| value.into())))
}

impl Token {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let (config, _) = file.current().await?;
        let Some(issuer) = config.issuers.iter().find(|it| *it.name == self.issuer) else {
            let names = Vec::from_iter(config.issuers.iter().map(|it| it.name.as_str()));
            let fix = match names.as_slice() {
                [] => "add one with a `secret`".into(),
                names => format!("it has {}", names.join(", ")),
            };
            bail!("{file} has no [issuers.{}]; {fix}", self.issuer);
        };
        let claims = self.claim.into_iter().collect();
        print(identity::sign(issuer, &self.subject, &self.roles, claims, self.expires.0)?);
        Ok(())
    }
}
