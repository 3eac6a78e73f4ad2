//! Spring's files, documents and profiles, read into one tree.

mod imports;
pub(super) mod profiles;
mod properties;
pub(super) mod tree;
mod yaml;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use self::imports::Import;
use self::tree::Node;
use super::project::Project;
use super::remark::{Place, Remark};
use super::{GATEWAY, variables};
use crate::config::file::{self, decode_document};

const MAX_BYTES: usize = 16 << 20;
const MAX_IMPORTS: usize = 100;
const MAX_VALUES: usize = 250_000;
/// In the order in which Spring lets them win.
pub(super) const EXTENSIONS: [&str; 3] = ["yaml", "yml", "properties"];

pub(super) struct Properties {
    pub(super) tree: Node,
    pub(super) files: Vec<PathBuf>,
    pub(super) profiles: Vec<String>,
    pub(super) remarks: Vec<Remark>,
    /// One for each source of properties that was not read, and may hold guards.
    pub(super) missing: Vec<Remark>,
}

pub(super) fn read(project: &Project, asked: &[String]) -> Result<Properties> {
    let named = &project.files;
    let documents_in = |file: &Path| documents_in(file, project);
    let is_base = |file: &&PathBuf| profile_of(file).is_none();
    let has_base = named.iter().any(|file| is_base(&file));
    let mut files: Vec<PathBuf> =
        named.iter().filter(|it| !has_base || is_base(it)).cloned().collect();
    let mut documents = Vec::new();
    for file in &files {
        documents.extend(documents_in(file)?);
    }
    let base: Vec<&Node> =
        documents.iter().filter(|it| profiles::condition(it).is_none()).collect();
    let profiles = profiles::active(asked, &base)?;
    let mut remarks = Vec::from_iter(chosen_by_variable(asked, &base));
    let mut is_mentioned = vec![false; asked.len()];
    for file in profile_files(named, &files, &profiles) {
        documents.extend(documents_in(&file)?);
        files.push(file);
    }
    for unused in named.iter().filter(|file| !files.iter().any(|it| is_same(it, file))) {
        let profile = profile_of(unused).unwrap_or_default();
        let cause = format!("this file is left out; to have it count, add --profile {profile}");
        remarks.push(start_of(unused).todo(cause));
    }
    let first =
        start_of(files.first().or(project.module.as_ref()).context("name a folder or a file")?);
    let mut tree = Node::new("", &first);
    let (mut documents, mut locations) = (VecDeque::from(documents), VecDeque::new());
    let mut missing = Vec::new();
    // What is imported wins over the application's own files.
    loop {
        if let Some(mut document) = documents.pop_front() {
            for (profile, is_mentioned) in asked.iter().zip(&mut is_mentioned) {
                *is_mentioned |= mentions(&document, profile);
            }
            if profiles::admit(&document, &profiles)? {
                locations.extend(imports::named_in(&document));
                use_one_prefix(&mut document, project, &mut remarks);
                tree.overlay(document);
            }
            continue;
        }
        let Some((location, place)) = locations.pop_front() else { break };
        match imports::resolve(&location, &place, &tree, project) {
            Import::Files(mut found, note) => {
                found.extend(profile_files(&[], &found, &profiles));
                found.retain(|file| !files.iter().any(|known| is_same(known, file)));
                for file in found {
                    documents.extend(documents_in(&file)?);
                    files.push(file);
                }
                remarks.extend(note);
            }
            Import::Skipped(note) => remarks.push(note),
            Import::Missing(todo) => missing.push(todo),
        }
        if files.len() + missing.len() > MAX_IMPORTS || locations.len() > MAX_IMPORTS {
            return Err(place.error(format!("the files have over {MAX_IMPORTS} imports")));
        }
    }
    for (profile, _) in asked.iter().zip(is_mentioned).filter(|(_, is_mentioned)| !is_mentioned) {
        remarks.push(first.todo(format!("no file or document is for the profile {profile}")));
    }
    tree.prune();
    replace_ciphers(&mut tree, "DECRYPTED", &mut remarks);
    Ok(Properties { tree, files, profiles, remarks, missing })
}

/// Only the config server has the key to a `{cipher}` value, so each becomes a variable.
fn replace_ciphers(node: &mut Node, name: &str, remarks: &mut Vec<Remark>) {
    if let Some(value) = node.value.as_mut().filter(|it| it.trim_start().starts_with("{cipher}")) {
        *value = format!("${{{name}}}");
        remarks
            .push(node.place.note(format!("this is encrypted, so it is the variable {name} now")));
    }
    for child in &mut node.children {
        let part = child.name.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        replace_ciphers(child, &format!("{name}_{part}"), remarks);
    }
}

fn start_of(file: &Path) -> Place {
    Place { file: file.into(), line: 1 }
}

fn is_same(one: &Path, other: &Path) -> bool {
    one == other
        || one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|it| it == one))
}

fn profile_of(file: &Path) -> Option<&str> {
    let stem = file.file_stem()?.to_str()?;
    stem.strip_prefix("application-").or_else(|| stem.strip_prefix("bootstrap-"))
}

/// Those that were named, and those that lie beside a named file, in the order of the profiles.
fn profile_files(named: &[PathBuf], base: &[PathBuf], profiles: &[String]) -> Vec<PathBuf> {
    let mut found: Vec<PathBuf> = Vec::new();
    for profile in profiles.iter().filter(|profile| !profile.contains('/')) {
        let beside = base.iter().flat_map(|file| {
            let stem = file.file_stem().unwrap_or_default().to_string_lossy();
            EXTENSIONS.map(|extension| file.with_file_name(format!("{stem}-{profile}.{extension}")))
        });
        let given = named.iter().filter(|file| profile_of(file) == Some(profile)).cloned();
        for file in beside.filter(|file| file.is_file()).chain(given) {
            if !found.iter().chain(base).any(|known| is_same(known, &file)) {
                found.push(file);
            }
        }
    }
    found
}

fn mentions(document: &Node, profile: &str) -> bool {
    let names = |node: &Node| node.value.as_ref().is_some_and(|value| value.contains(profile));
    let stem = document.place.file.file_stem().unwrap_or_default().to_string_lossy();
    stem.ends_with(&format!("-{profile}"))
        || document.at(&format!("spring.profiles.group[{profile}]")).is_some()
        || profiles::condition(document)
            .is_some_and(|it| names(it) || it.children.iter().any(names))
}

fn chosen_by_variable(asked: &[String], base: &[&Node]) -> Option<Remark> {
    let active = base.iter().rev().find_map(|document| document.at("spring.profiles.active"))?;
    let cause = "a variable chooses the profile, and its default was taken; choose with --profile";
    let value = active.value.as_ref().filter(|it| asked.is_empty() && it.contains("${"))?;
    Some(if value.contains(':') { active.place.note(cause) } else { active.place.todo(cause) })
}

fn use_one_prefix(document: &mut Node, project: &Project, remarks: &mut Vec<Remark>) {
    let Some(gateway) = document.at_mut(GATEWAY) else { return };
    if let Some(routes) =
        gateway.at("routes").filter(|_| project.is_from((4, 0)) || project.is_mvc())
    {
        let text = "this version of Spring reads no routes under this prefix; they are imported";
        remarks.push(routes.place.note(text));
    }
    for prefix in ["mvc", "server.webmvc", "server.webflux"] {
        let Some(settings) = gateway.take(prefix) else { continue };
        if prefix != "server.webflux" && project.is_webflux() {
            let text = "these are left out: they are for the MVC server, and the build has WebFlux";
            remarks.push(settings.place.note(text));
            continue;
        }
        if let Some(hidden) = settings.at("routes").and(gateway.at("routes")) {
            let cause = format!("these routes are left out, since those under {prefix} win");
            remarks.push(hidden.place.todo(cause));
        }
        gateway.overlay(settings);
    }
}

fn documents_in(path: &Path, project: &Project) -> Result<Vec<Node>> {
    let name = path.display();
    let bytes = file::read(path, MAX_BYTES).with_context(|| format!("cannot read {name}"))?;
    let is_properties = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("properties"));
    let text = decode_document(&bytes, path)?.replace("\r\n", "\n").replace('\r', "\n");
    let text = project.build.filter(&text)?;
    let file: Arc<Path> = path.into();
    if let Some(index) = text.lines().position(|line| line.contains(variables::is_mark)) {
        let cause = "this line has a character of Unicode's private planes; remove it";
        return Err(Place { file, line: index + 1 }.error(cause));
    }
    if is_properties { properties::read(&text, &file) } else { yaml::read(&text, &file) }
}

fn too_many_values(place: &Place) -> anyhow::Error {
    place.error(format!(
        "the file has more than about {MAX_VALUES} values or {} MiB of them, counting each alias as \
         what it stands for",
        2 * (MAX_BYTES >> 20)
    ))
}
