//! `import spring --scaffold`: a plugin's project for a filter that is Java code.

use std::fmt::Write;

use crate::cli::plugin::{make_or_find_empty, write_rust_project};
use crate::import::spring::{Scaffold, is_list, one_line};

const TEMPLATES: [(&str, &str); 4] = [
    ("src/lib.rs", include_str!("../../../templates/scaffold/lib.rs")),
    ("README.md", include_str!("../../../templates/scaffold/README.md")),
    ("cases.toml", include_str!("../../../templates/scaffold/cases.toml")),
    ("gateway.toml", include_str!("../../../templates/scaffold/gateway.toml")),
];

/// Those of Rust's that Java lets a field have as its name.
const KEYWORDS: &str = "as async await box dyn fn gen impl in let loop macro match mod move mut \
    override priv pub ref struct trait type typeof unsafe where yield";

/// Gives the report's line. A folder that has anything in it may hold the user's work.
pub(super) fn write(scaffold: &Scaffold) -> anyhow::Result<String> {
    let folder = one_line(&scaffold.folder.display().to_string());
    if !make_or_find_empty(&scaffold.folder)? {
        return Ok(format!("{folder} is there already, and is left as it is."));
    }
    let mut fields = String::new();
    for (key, java_type) in &scaffold.settings {
        let rust_type = match java_type.to_lowercase().as_str() {
            _ if is_list(java_type) => "Vec<String>",
            "boolean" => "bool",
            "int" | "integer" | "long" | "short" => "i64",
            "double" | "float" => "f64",
            _ => "String",
        };
        let name = key.replace('-', "_");
        let raw = if KEYWORDS.split(' ').any(|word| word == name) { "r#" } else { "" };
        writeln!(fields, "    /// In Java: `{}`", one_line(java_type))?;
        writeln!(fields, "    {raw}{name}: Option<{rust_type}>,")?;
    }
    let original = one_line(&scaffold.original);
    let files = TEMPLATES.map(|(path, template)| {
        (path, template.replace("    // {{fields}}\n", &fields).replace("{{original}}", &original))
    });
    write_rust_project(&scaffold.folder, &scaffold.name, &files)?;
    Ok(format!("Wrote {folder}. Build it before `check`: gatewright plugin build {folder}"))
}
