//! The flags that `key create` and `key update` share.

use clap::Args;
use serde_json::{Map, Value};

use crate::config::plan::Plans;

#[derive(Args)]
pub(in crate::cli) struct KeySettings {
    /// The services that it may call, separated by commas, or * for all. A new key may call all
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    services: Option<Vec<String>>,
    /// When it stops passing: 90d, 2030-01-31, 2030-01-31T12:00:00Z, or never
    #[arg(long, value_name = "TIME")]
    expires: Option<String>,
    /// Its own limit for `rate-limit`: 100/m, or none
    #[arg(long)]
    rate: Option<String>,
    /// How many requests may come at once; by default the number in the rate
    #[arg(long, value_name = "COUNT")]
    burst: Option<String>,
    /// The [plans.NAME] whose rate and quota it has, or none
    #[arg(long, value_name = "NAME")]
    plan: Option<String>,
    /// A note, such as owner=ada@example.com. An empty value removes it. May be repeated
    #[arg(long, value_name = "NAME=VALUE", value_parser = note)]
    metadata: Option<Vec<(String, Value)>>,
}

fn note(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write it as NAME=VALUE")?;
    Ok((name.into(), Some(value).filter(|value| !value.is_empty()).into()))
}

impl KeySettings {
    /// Those that were given, as the admin API would get them.
    pub(super) fn into_fields(self, plans: &Plans) -> anyhow::Result<Map<String, Value>> {
        let fields = [
            ("services", self.services.map(Value::from)),
            ("expires", self.expires.map(Value::from)),
            ("rate", self.rate.map(Value::from)),
            ("burst", self.burst.map(Value::from)),
            ("plan", self.plan.map(Value::from)),
            ("metadata", self.metadata.map(Value::from_iter)),
        ];
        let fields = Map::from_iter(
            fields.into_iter().filter_map(|(name, value)| Some((name.into(), value?))),
        );
        plans.check_terms(&fields).map_err(anyhow::Error::msg)?;
        Ok(fields)
    }
}
