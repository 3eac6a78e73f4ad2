//! A pom.xml, with its parents in the same project.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use regex::{Captures, Regex};
use roxmltree::{Document, Node, ParsingOptions};

use super::build::{self, Build};
use super::{read as read_file, shortened};
use crate::import::spring::remark::Place;

const MAX_NODES: u32 = 20_000;
const MAX_REFERENCES: usize = 8;
const MAX_VALUE_BYTES: usize = 1024;
const MAX_PARENTS: usize = 8;
const MAX_MODULES: usize = 500;

#[derive(Default)]
struct Pom {
    artifact: String,
    /// Its artifact, and where its pom.xml may be.
    parent: Option<(String, PathBuf)>,
    properties: Vec<(String, String)>,
    dependencies: Vec<(String, Place)>,
    /// The versions of its parent and of the BOMs that it imports, by their artifacts.
    versions: Vec<(String, String)>,
    modules: Vec<PathBuf>,
}

pub(super) fn read(module: &Path) -> Result<Build> {
    let mut poms = vec![Pom::read(&module.join("pom.xml"))?];
    while let Some((artifact, file)) = poms.last().and_then(|pom| pom.parent.as_ref())
        && file.is_file()
        && poms.len() <= MAX_PARENTS
        && let parent = Pom::read(file)?
        && parent.artifact == *artifact
    {
        poms.push(parent);
    }
    let mut build = Build { is_seen: true, ..Build::default() };
    for pom in poms.iter().rev() {
        build.properties.extend(pom.properties.iter().cloned());
    }
    let all = build.properties.clone();
    let reference = Regex::new(r"\$\{([\w.-]+)\}")?;
    let resolved = |text: &str| {
        let value = |found: &Captures<'_>| {
            all.get(&found[1])
                .filter(|it| it.len() < MAX_VALUE_BYTES)
                .map_or(&found[0], String::as_str)
                .to_owned()
        };
        reference.replacen(text, MAX_REFERENCES, value).into_owned()
    };
    build.properties.values_mut().for_each(|value| *value = resolved(value));
    let version = |artifacts: &[&str]| {
        let mut all = poms.iter().flat_map(|pom| &pom.versions);
        all.find(|it| artifacts.contains(&it.0.as_str())).map(|it| resolved(&it.1))
    };
    let boot = version(&["spring-boot-starter-parent", "spring-boot-dependencies"]);
    build.boot =
        build::boot_version(version(&["spring-cloud-dependencies"]).as_deref(), boot.as_deref());
    build.dependencies = poms.iter().flat_map(|pom| pom.dependencies.clone()).collect();

    // A module that cannot be read is not one that Maven builds.
    let mut folders = poms.pop().filter(|_| !poms.is_empty()).unwrap_or_default().modules;
    for _ in 0..MAX_MODULES {
        let Some(folder) = folders.pop() else { break };
        let Ok(other) = Pom::read(&folder.join("pom.xml")) else { continue };
        if build.dependencies.iter().any(|(name, _)| *name == other.artifact) {
            build.modules.push(folder);
        }
        folders.extend(other.modules);
    }
    Ok(build)
}

fn children<'a, 'i>(node: Node<'a, 'i>, path: &str) -> Vec<Node<'a, 'i>> {
    let below = |nodes: Vec<Node<'a, 'i>>, name: &str| {
        let all = nodes.into_iter().flat_map(|node| node.children()).filter(Node::is_element);
        all.filter(|child| name == "*" || child.tag_name().name() == name).collect()
    };
    path.split('/').fold(vec![node], below)
}

fn text(node: Node<'_, '_>, path: &str) -> Option<String> {
    Some(children(node, path).first()?.text().unwrap_or_default().trim().into())
}

impl Pom {
    fn read(file: &Path) -> Result<Self> {
        let (folder, shown) = (file.parent().unwrap_or(file), shortened(file));
        let xml = read_file(file, build::MAX_BYTES)?;
        let options =
            ParsingOptions { nodes_limit: MAX_NODES, allow_dtd: true, ..Default::default() };
        let document = Document::parse_with_options(xml.trim_start(), options)
            .map_err(|cause| anyhow!("cannot read {} as XML: {cause}; mend it", shown.display()))?;
        let project = document.root_element();
        let mut pom =
            Self { artifact: text(project, "artifactId").unwrap_or_default(), ..Self::default() };
        pom.parent = text(project, "parent/artifactId").map(|artifact| {
            let path = folder.join(text(project, "parent/relativePath").unwrap_or("..".into()));
            (artifact, if path.is_dir() { path.join("pom.xml") } else { path })
        });
        for key in ["artifactId", "groupId", "version", "name", "description"] {
            let value = text(project, key).or(text(project, &format!("parent/{key}")));
            let names = [key.to_owned(), format!("project.{key}")];
            pom.properties
                .extend(value.iter().flat_map(|value| names.clone().map(|it| (it, value.clone()))));
        }
        let is_active = |it: &Node<'_, '_>| {
            text(*it, "activation/activeByDefault").is_some_and(|it| it == "true")
        };
        let profiles = children(project, "profiles/profile").into_iter().filter(is_active);
        for part in [project].into_iter().chain(profiles) {
            for property in children(part, "properties/*") {
                let value = property.text().unwrap_or_default().trim();
                pom.properties.push((property.tag_name().name().into(), value.into()));
            }
            for dependency in children(part, "dependencies/dependency") {
                let line = document.text_pos_at(dependency.range().start).row as usize;
                let place = Place { file: shown.as_path().into(), line };
                let is_for_tests = text(dependency, "scope").is_some_and(|it| it == "test");
                pom.dependencies.extend(
                    text(dependency, "artifactId").filter(|_| !is_for_tests).zip(Some(place)),
                );
            }
            let modules = children(part, "modules/module").into_iter();
            pom.modules.extend(modules.filter_map(|it| Some(folder.join(it.text()?.trim()))));
        }
        let managed = children(project, "dependencyManagement/dependencies/dependency");
        for named in children(project, "parent").into_iter().chain(managed) {
            pom.versions.extend(text(named, "artifactId").zip(text(named, "version")));
        }
        Ok(pom)
    }
}
