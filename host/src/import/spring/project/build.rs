//! What a module's pom.xml or Gradle file says.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use regex::{Captures, Regex};

use super::{gradle, maven, shortened};
use crate::import::spring::remark::Place;

pub(super) const MAX_BYTES: usize = 1 << 20;
const MAX_MODULES: usize = 100;
const MARKS_OF_A_PROJECT: [&str; 6] = [
    "pom.xml",
    "build.gradle",
    "build.gradle.kts",
    "settings.gradle",
    "settings.gradle.kts",
    ".git",
];
/// With one of these, an application asks every request for a login unless it is told otherwise.
const SECURITY: [&str; 5] = [
    "okta-spring",
    "starter-oauth2",
    "starter-security",
    "spring-security-config",
    "spring-addons",
];
/// Each release train of Spring Cloud, with the first Spring Boot that it is for.
const TRAINS: [(&str, (u32, u32)); 7] = [
    ("2020", (2, 4)),
    ("2021", (2, 6)),
    ("2022", (3, 0)),
    ("2023", (3, 2)),
    ("2024", (3, 4)),
    ("2025.0", (3, 5)),
    ("2025.1", (4, 0)),
];

#[derive(Default)]
pub(crate) struct Build {
    pub(crate) is_seen: bool,
    /// The artifacts that it runs with, its parents' and its modules' too.
    pub(super) dependencies: Vec<(String, Place)>,
    /// Spring Boot's major and minor version.
    pub(crate) boot: Option<(u32, u32)>,
    /// What Maven puts in place of `@name@` in resources.
    pub(super) properties: HashMap<String, String>,
    /// The folders of the project's other modules that it depends on.
    pub(super) modules: Vec<PathBuf>,
}

impl Build {
    pub(super) fn read(module: &Path) -> Result<Self> {
        let mut build = Self::of_one(module)?;
        let mut next = 0;
        while let Some(other) = build.modules.get(next).filter(|_| next < MAX_MODULES) {
            let other = Self::of_one(other)?;
            build.dependencies.extend(other.dependencies);
            let is_new = |it: &PathBuf| !build.modules.contains(it) && it != module;
            build.modules.extend(Vec::from_iter(other.modules.into_iter().filter(is_new)));
            next += 1;
        }
        build.modules.retain(|other| other.join("src/main").is_dir());
        Ok(build)
    }

    fn of_one(module: &Path) -> Result<Self> {
        let module = module.join(".").canonicalize()?;
        let mut build = match module.join("pom.xml").is_file() {
            true => maven::read(&module)?,
            false => gradle::read(&module)?,
        };
        build.modules = build.modules.iter().map(|other| shortened(other)).collect();
        Ok(build)
    }

    /// The first dependency with this in its name.
    pub(crate) fn find(&self, part: &str) -> Option<&(String, Place)> {
        self.dependencies.iter().find(|(name, _)| name.contains(part))
    }

    pub(crate) fn has(&self, part: &str) -> bool {
        self.find(part).is_some()
    }

    pub(crate) fn has_gateway(&self) -> bool {
        self.has("spring-cloud-starter-gateway") || self.has("spring-cloud-gateway-server")
    }

    pub(crate) fn security(&self) -> Option<&(String, Place)> {
        SECURITY.iter().find_map(|part| self.find(part))
    }

    /// Does what Maven does to a resource. A whole value that it has none for becomes a variable.
    pub(crate) fn filter(&self, text: &str) -> Result<String> {
        let placeholder = Regex::new(r#"(?m)(^|.??)@([A-Za-z][\w.-]*)@"#)?;
        let replaced = placeholder.replace_all(text, |found: &Captures<'_>| {
            let (before, name) = (&found[1], &found[2]);
            match self.properties.get(name).filter(|it| it.len() < 256 && !it.contains('\n')) {
                Some(value) => format!("{before}{value}"),
                None if before.contains([' ', '"', '\'', '=']) => {
                    format!("{before}${{MAVEN_{}}}", name.to_uppercase().replace(['.', '-'], "_"))
                }
                None => found[0].to_owned(),
            }
        });
        Ok(replaced.into_owned())
    }
}

/// The folder and those above it that belong to one project, the nearest first.
pub(super) fn projects_around(module: &Path) -> impl Iterator<Item = &Path> {
    let top = module.ancestors().position(|folder| folder.join(".git").exists());
    let folders = module.ancestors().take(top.map_or(4, |top| top + 1));
    folders.filter(|folder| MARKS_OF_A_PROJECT.iter().any(|name| folder.join(name).exists()))
}

/// Spring Cloud's version decides the gateway's, so it counts before Spring Boot's own.
pub(super) fn boot_version(cloud: Option<&str>, boot: Option<&str>) -> Option<(u32, u32)> {
    let by_train = cloud.and_then(|cloud| TRAINS.iter().find(|it| cloud.starts_with(it.0)));
    let mut numbers = boot.unwrap_or_default().split('.').map(|number| number.parse().ok());
    by_train.map(|it| it.1).or_else(|| numbers.next()?.zip(numbers.next()?))
}
