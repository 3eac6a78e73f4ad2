//! Gradle's files are programs, so they are only searched for names and versions.

use std::path::Path;

use anyhow::Result;
use regex::Regex;

use super::build::{self, Build};
use super::{read as read_file, shortened};
use crate::import::spring::remark::Place;

const SCRIPTS: [&str; 2] = ["build.gradle", "build.gradle.kts"];
const VERSION_FILES: [&str; 2] = ["gradle.properties", "gradle/libs.versions.toml"];

pub(super) fn read(module: &Path) -> Result<Build> {
    let dependency = Regex::new(r"^\s*(?:implementation|api|compile|runtimeOnly|runtime)\b(.*)")?;
    let other_module = Regex::new(r#"project\s*\(\s*["']:([\w:.-]+)"#)?;
    let boot = Regex::new(r"(?i)spring(?:framework)?[._-]?boot\W*(?:version)?\W+(\d\.\d+)")?;
    let cloud = Regex::new(r"(?i)spring[._-]?cloud\W*(?:version|dependencies)?\W+(\d{4}\.\d)")?;
    let (mut build, mut all) = (Build::default(), String::new());
    // The projects around the module may give it dependencies.
    let projects = Vec::from_iter(build::projects_around(module));
    for (name, folder) in projects
        .iter()
        .flat_map(|it| SCRIPTS.iter().chain(&VERSION_FILES).map(move |name| (name, it)))
    {
        let file = folder.join(name);
        if !file.is_file() {
            continue;
        }
        let text = read_file(&file, build::MAX_BYTES)?;
        build.is_seen |= SCRIPTS.contains(name);
        for (index, line) in text.lines().enumerate().filter(|_| SCRIPTS.contains(name)) {
            let Some(found) = dependency.captures(line) else { continue };
            if let Some(other) = other_module.captures(line) {
                let folders =
                    projects.iter().map(|project| project.join(other[1].replace(':', "/")));
                build.modules.extend(folders.filter(|folder| folder.is_dir()).take(1));
            }
            // A catalogue writes dots for dashes.
            let artifact = found[1].split(':').nth(1).unwrap_or(&found[1]).replace('.', "-");
            let artifact = artifact.trim_matches(|c: char| !c.is_alphanumeric()).to_owned();
            build
                .dependencies
                .push((artifact, Place { file: shortened(&file).into(), line: index + 1 }));
        }
        all += &text;
    }
    let version = |regex: &Regex| Some(regex.captures(&all)?.get(1)?.as_str());
    build.boot = build::boot_version(version(&cloud), version(&boot));
    Ok(build)
}
