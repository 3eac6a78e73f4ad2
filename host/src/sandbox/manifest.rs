//! What a plugin says of itself. `plugin build` appends it to the component, as JSON in a custom section.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use wasm_encoder::{ComponentSection, CustomSection};
use wasmparser::{Chunk, Parser, Payload};

use super::{DataFiles, Grants};
use crate::config::Grant;

const SECTION: &str = "gatewright:manifest";
const MAX_BYTES: usize = 256 << 10;

/// All of it is the plugin's own claim.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(rename = "PluginManifest")]
pub(crate) struct Manifest {
    pub(crate) name: Option<String>,
    pub(crate) version: Option<String>,
    pub(crate) description: Option<String>,
    pub(crate) needs: Needs,
    /// The JSON Schema of its settings.
    #[schemars(with = "Option<serde_json::Map<String, Value>>")]
    pub(crate) settings: Option<Value>,
}

/// What it cannot work without, whatever its settings are.
#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(rename = "PluginNeeds")]
pub(crate) struct Needs {
    upstreams: Vec<String>,
    issuers: Vec<String>,
    read: Vec<String>,
    write: Vec<String>,
    identity: bool,
    files: Vec<String>,
}

impl Manifest {
    /// The component without its manifest, and that manifest. So a component is compiled only once,
    /// before its manifest is added and after.
    pub(crate) fn split(component: &[u8]) -> Result<(&[u8], Self), String> {
        let Some((start, json)) = last_section(component) else {
            return Ok((component, Self::default()));
        };
        if json.len() > MAX_BYTES {
            return Err("its manifest is larger than 256 KiB; shorten its settings' schema".into());
        }
        let manifest = serde_json::from_slice(json).map_err(|error| {
            format!("its manifest cannot be read ({error}); upgrade the gateway, or build it again")
        })?;
        Ok((&component[..start], manifest))
    }

    pub(crate) fn append_to(&self, component: &mut Vec<u8>) {
        let data = json!(self).to_string().into_bytes().into();
        CustomSection { name: SECTION.into(), data }.append_to_component(component);
    }
}

/// Where the manifest's section starts, and its content. Wasmtime reports a damaged component.
fn last_section(component: &[u8]) -> Option<(usize, &[u8])> {
    let (mut parser, mut offset) = (Parser::new(0), 0);
    while let Chunk::Parsed { consumed, payload } =
        parser.parse(component.get(offset..)?, true).ok()?
    {
        match payload {
            Payload::CustomSection(section)
                if section.name() == SECTION && offset + consumed == component.len() =>
            {
                return Some((offset, section.data()));
            }
            Payload::ModuleSection { unchecked_range, .. }
            | Payload::ComponentSection { unchecked_range, .. } => {
                offset += unchecked_range.len();
            }
            Payload::End(_) => break,
            _ => {}
        }
        offset += consumed;
    }
    None
}

impl Needs {
    /// The lines of `[plugins.NAME]` that would meet the needs which these do not.
    pub(crate) fn lines_to_add(&self, grants: &Grants, files: &DataFiles) -> Vec<String> {
        let unwritable =
            Vec::from_iter(self.read.iter().filter(|it| !grants.write.allows(it)).cloned());
        let lists = [
            ("upstreams", &self.upstreams, &grants.upstreams),
            ("issuers", &self.issuers, &grants.issuers),
            ("read", &unwritable, &grants.read),
            ("write", &self.write, &grants.write),
        ];
        let lists = lists.into_iter().filter_map(|(key, needed, grant)| {
            let Grant::Only(granted) = grant else { return None };
            let missing = Vec::from_iter(needed.iter().filter(|name| !grant.allows(name)));
            let all = Vec::from_iter(granted.iter().chain(missing.iter().copied()));
            (!missing.is_empty()).then(|| format!("allow.{key} = {all:?}"))
        });
        let identity = (self.identity && !grants.identity).then(|| "allow.identity = true".into());
        let missing_files = self.files.iter().filter(|name| files.position(name).is_none());
        lists
            .chain(identity)
            .chain(missing_files.map(|name| format!("files.{name:?} = \"PATH\"")))
            .collect()
    }
}
