//! `gatewright plugin inspect`

use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use super::{COMPONENT, read_component, readable_size, will_not_load};
use crate::cli::print;
use crate::sandbox::{Code, DataFiles, Grants, Runtime};

/// A component may import these, and gets nothing from them.
const DENIED: [&str; 2] = ["wasi:sockets/", "wasi:cli/environment"];

#[derive(Args)]
pub(in crate::cli) struct Inspect {
    /// The component
    #[arg(default_value = COMPONENT)]
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Inspect {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let loaded = read_component(&self.file).and_then(|bytes| {
            let code = Runtime::new()?.compile(&bytes);
            Ok((code.map_err(|cause| will_not_load(&self.file, &cause))?, bytes.len()))
        });
        match &loaded {
            Ok((code, size)) if self.json => print_json(code, *size),
            Ok((code, size)) => print_text(code, *size),
            Err(error) if self.json => {
                print(json!({ "loads": false, "error": format!("{error:#}") }));
            }
            Err(_) => {}
        }
        loaded.map(drop)
    }
}

fn is_denied(import: &str) -> bool {
    DENIED.iter().any(|prefix| import.starts_with(prefix))
}

fn print_json(code: &Code, size: usize) {
    let imports =
        code.imports.iter().map(|name| json!({ "name": name, "denied": is_denied(name) }));
    print(json!({
        "loads": true,
        "interface_version": code.interface_version,
        "sha256": code.hash.to_string(),
        "size": size,
        "manifest": code.manifest,
        "imports": imports.collect::<Vec<_>>(),
    }));
}

/// A plugin's text must not steer the terminal.
fn print_rows(label: &str, rows: impl IntoIterator<Item = String>) {
    for (index, row) in rows.into_iter().enumerate() {
        let label = if index == 0 { label } else { "" };
        print(format_args!("{label:11}{}", row.replace(char::is_control, " ")));
    }
}

fn setting_rows(schema: &Value) -> impl Iterator<Item = String> {
    schema["properties"].as_object().into_iter().flatten().map(|(key, setting)| {
        let is_required =
            schema["required"].as_array().is_some_and(|all| all.contains(&json!(key)));
        let remark = if is_required { " (required)" } else { "" };
        let description = setting["description"].as_str().map(|text| format!(": {text}"));
        format!("{key}{remark}{}", description.unwrap_or_default())
    })
}

fn print_text(code: &Code, size: usize) {
    let manifest = &code.manifest;
    print_rows("name", manifest.name.clone());
    print_rows("version", manifest.version.clone());
    print_rows("about", manifest.description.clone());
    print_rows("settings", manifest.settings.iter().flat_map(setting_rows));
    print_rows("needs", manifest.needs.lines_to_add(&Grants::default(), &DataFiles::default()));
    print(format_args!("interface  gatewright:filter@{}", code.interface_version));
    print(format_args!("sha256     {}", code.hash));
    print(format_args!("size       {} ({size} bytes)", readable_size(size)));
    let remark = |name: &str| if is_denied(name) { "  (denied by the sandbox)" } else { "" };
    print_rows("imports", code.imports.iter().map(|name| format!("{name}{}", remark(name))));
}
