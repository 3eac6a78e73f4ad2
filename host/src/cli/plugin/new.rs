//! `gatewright plugin new`

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::Args;
use clap::builder::PossibleValuesParser;

use super::language::{self, Language};
use crate::cli::print;

const LONGEST_NAME: usize = 40;
const SHARED_TEMPLATES: [(&str, &str); 2] = [
    ("gateway.toml", include_str!("../../../templates/common/gateway.toml")),
    ("cases.toml", include_str!("../../../templates/common/cases.toml")),
];

#[derive(Args)]
pub(in crate::cli) struct New {
    /// A new or empty folder. The plugin is named after it
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The filter's language
    #[arg(
        long,
        default_value = language::RUST.name,
        value_parser = PossibleValuesParser::new(language::ALL.iter().map(|it| it.name))
    )]
    lang: String,
}

impl New {
    pub(super) fn run(self) -> anyhow::Result<()> {
        let Self { folder, lang } = self;
        let language = language::ALL.iter().find(|it| it.name == lang);
        let language = language.context("there is no such language")?;
        let shown = folder.display();
        ensure!(
            make_or_find_empty(&folder)?,
            "{shown} is not empty, and is left as it is; name a new or empty folder"
        );
        let name = name_for(&folder.canonicalize()?);
        write_project(&folder, &name, language, &[])?;
        print(format_args!("Wrote the plugin `{name}` in {}. Next:\n", folder.display()));
        next_steps(&folder, language).for_each(|step| print(format_args!("  {step}")));
        if let Some(caveat) = (language.caveat)(&folder) {
            eprintln!("\nwarning: {caveat}");
        }
        Ok(())
    }
}

/// `own` are files that take the place of the template's.
fn write_project(
    folder: &Path,
    name: &str,
    language: &Language,
    own: &[(&str, String)],
) -> anyhow::Result<()> {
    let own = own.iter().map(|(path, text)| (*path, text.as_str()));
    for (path, template) in SHARED_TEMPLATES.iter().chain(language.templates).copied().chain(own) {
        let path = folder.join(path);
        let parent = path.parent().map_or(Ok(()), fs::create_dir_all);
        let written = parent.and_then(|()| fs::write(&path, template.replace("{{name}}", name)));
        written.with_context(|| format!("cannot write {}", path.display()))?;
    }
    if let Some(sdk) = language.sdk {
        let mut archive = tar::Archive::new(sdk);
        archive.set_preserve_mtime(false);
        archive.unpack(folder.join("sdk")).context("cannot write the SDK")?;
    }
    Ok(())
}

pub(in crate::cli) fn write_rust_project(
    folder: &Path,
    name: &str,
    own: &[(&str, String)],
) -> anyhow::Result<()> {
    write_project(folder, name, language::RUST, own)?;
    let manifest = folder.join("Cargo.toml");
    let text = fs::read_to_string(&manifest)?;
    // The template's description is of the template's filter.
    let lines = text.split_inclusive('\n').filter(|line| !line.starts_with("description"));
    Ok(fs::write(manifest, String::from_iter(lines))?)
}

/// Makes the folder, or finds it empty. A repository that was just started counts as empty.
pub(in crate::cli) fn make_or_find_empty(folder: &Path) -> anyhow::Result<bool> {
    let shown = folder.display();
    match fs::read_dir(folder) {
        Ok(entries) => Ok(entries.flatten().all(|entry| entry.file_name() == ".git")),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make the folder {shown}"))?;
            Ok(true)
        }
        Err(error) => bail!("cannot use {shown} as a folder: {error}; name a new or empty one"),
    }
}

/// A name that gateway.toml and every language's package manager accept.
fn name_for(folder: &Path) -> String {
    let written = folder.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    let mut words: Vec<&str> =
        written.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty()).collect();
    if !words.first().is_some_and(|word| word.starts_with(|c: char| c.is_ascii_alphabetic())) {
        words.insert(0, "plugin");
    }
    let mut name = words.join("-");
    name.truncate(LONGEST_NAME);
    name.trim_end_matches('-').to_owned()
}

fn next_steps(folder: &Path, language: &Language) -> impl Iterator<Item = String> {
    let enter = (folder != Path::new(".")).then(|| format!("cd {}", shell_word(folder)));
    let rest = [
        "gatewright plugin build",
        "gatewright plugin test",
        "gatewright run",
        "curl -i http://127.0.0.1:8080/hello",
    ];
    enter.into_iter().chain(language.unit_tests.into_iter().chain(rest).map(String::from))
}

fn shell_word(path: &Path) -> String {
    let text = path.to_string_lossy();
    let lead = if text.starts_with('-') { "./" } else { "" };
    if text.chars().all(|c| c.is_alphanumeric() || "-_./".contains(c)) {
        return format!("{lead}{text}");
    }
    format!("'{lead}{}'", text.replace('\'', r"'\''"))
}
