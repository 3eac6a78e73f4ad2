//! The module that is imported: its configuration files, its build and its sources.

mod build;
mod gradle;
mod maven;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use walkdir::WalkDir;

pub(super) use self::build::Build;
use super::source::EXTENSIONS;
use crate::config::file;

const MAX_SOURCE_BYTES: usize = 1 << 20;
const MAX_ALL_SOURCE_BYTES: usize = 32 << 20;
/// The files and folders that one search looks at.
const MAX_ENTRIES: usize = 50_000;
const LANGUAGES: [&str; 4] = ["java", "kt", "groovy", "scala"];
/// What builds and tools leave in a project.
const NOT_SEARCHED: [&str; 5] = ["target", "build", "bin", "node_modules", "test"];
const RESOURCES: &str = "src/main/resources";

#[derive(Default)]
pub(super) struct Project {
    /// None if only files outside a module were named.
    pub(super) module: Option<PathBuf>,
    /// The configuration files, of which later ones win.
    pub(super) files: Vec<PathBuf>,
    /// Some of those are not the application's own, and so may be a config server's.
    pub(super) has_further_files: bool,
    pub(super) build: Build,
    pub(super) sources: Vec<Source>,
}

pub(super) struct Source {
    pub(super) path: Arc<Path>,
    pub(super) text: String,
    /// It is in another module, on which the gateway's depends.
    pub(super) is_dependency: bool,
}

impl Source {
    pub(super) fn is_java(&self) -> bool {
        self.path.extension().is_some_and(|it| it == "java")
    }
}

impl Project {
    /// Each path is a module's folder, or a configuration file.
    pub(super) fn find(paths: &[PathBuf]) -> Result<Self> {
        let (folders, named): (Vec<_>, Vec<_>) = paths.iter().cloned().partition(|it| it.is_dir());
        let mut modules = Vec::new();
        for folder in &folders {
            modules.push(module_of(folder).map_or_else(|| gateway_within(folder), Ok)?);
        }
        // The files of a config server lie in its module, and are not its own.
        let serves_files = |it: &PathBuf| Build::read(it).is_ok_and(|it| it.has("config-server"));
        modules.extend(named.iter().filter_map(|it| module_of(it)).filter(|it| !serves_files(it)));
        if let Some(other) = modules.iter().find(|other| **other != modules[0]) {
            let (one, other) = (modules[0].display(), other.display());
            bail!("{one} and {other} are two modules; import one at a time");
        }
        let Some(module) = modules.pop() else {
            return Ok(Self {
                has_further_files: named.len() > 1,
                files: named,
                ..Self::default()
            });
        };
        let resources = module.join(RESOURCES);
        let is_own = |file: &PathBuf| shortened(file).starts_with(&resources);
        let has_further_files = !named.iter().all(is_own);
        let mut files = Vec::new();
        for stem in ["bootstrap", "config/bootstrap", "application", "config/application"] {
            let all = EXTENSIONS.map(|extension| resources.join(format!("{stem}.{extension}")));
            files.extend(all.into_iter().filter(|file| file.is_file()));
        }
        files
            .extend(Vec::from_iter(named.into_iter().filter(|it| !files.contains(&shortened(it)))));
        let build = Build::read(&module)?;
        let sources = sources(&module, &build)?;
        Ok(Self { module: Some(module), files, has_further_files, build, sources })
    }

    /// A file or a folder on the class path, if it is there.
    pub(super) fn resource(&self, name: &str) -> Option<PathBuf> {
        let path = self.module.as_ref()?.join(RESOURCES).join(name.trim_start_matches('/'));
        path.exists().then_some(path)
    }

    /// Where a config server in the same project keeps this application's file, if one place does.
    pub(super) fn served_file(&self, application: &str) -> Option<PathBuf> {
        let module = self.module.as_ref()?.join(".").canonicalize().ok()?;
        let is_it = |path: &PathBuf| {
            let is_named = path.file_stem().is_some_and(|it| it.eq_ignore_ascii_case(application));
            is_named
                && path.extension().is_some_and(|it| EXTENSIONS.iter().any(|known| it == *known))
        };
        build::projects_around(&module)
            .find_map(|project| {
                let in_config = |path: &PathBuf| {
                    let folder = path.strip_prefix(project).ok().and_then(Path::parent);
                    folder.is_some_and(|it| it.to_string_lossy().to_lowercase().contains("config"))
                };
                let found = Vec::from_iter(search(project, 7).filter(is_it).filter(in_config));
                (!found.is_empty()).then(|| <[PathBuf; 1]>::try_from(found).ok())
            })?
            .map(|[file]| shortened(&file))
    }

    /// Whether Spring Boot's version is known to be earlier.
    pub(super) fn is_before(&self, version: (u32, u32)) -> bool {
        self.build.boot.is_some_and(|boot| boot < version)
    }

    pub(super) fn is_from(&self, version: (u32, u32)) -> bool {
        self.build.boot.is_some_and(|boot| boot >= version)
    }

    pub(super) fn is_mvc(&self) -> bool {
        self.build.has("gateway-mvc")
            || self.build.has("gateway-server-webmvc")
            || self.build.has("gateway-server-mvc")
    }

    pub(super) fn is_webflux(&self) -> bool {
        self.build.has_gateway() && !self.is_mvc()
    }

    /// None without a build file.
    pub(super) fn has_security(&self) -> Option<bool> {
        self.build.is_seen.then(|| self.build.security().is_some())
    }
}

/// The nearest folder that has `src/main`, from this path upwards.
fn module_of(path: &Path) -> Option<PathBuf> {
    let path = path.canonicalize().ok()?;
    path.ancestors().find(|folder| folder.join("src/main").is_dir()).map(shortened)
}

/// For the folder of a project of several modules.
fn gateway_within(folder: &Path) -> Result<PathBuf> {
    let modules = search(folder, 4).filter(|it| it.join("src/main").is_dir());
    let modules = modules.filter(|it| Build::read(it).is_ok_and(|build| build.has_gateway()));
    let mut modules = Vec::from_iter(modules.map(|module| shortened(&module)));
    let names = Vec::from_iter(modules.iter().map(|module| module.display().to_string()));
    ensure!(
        modules.len() < 2,
        "{} has several gateways; name one: {}",
        folder.display(),
        names.join(", ")
    );
    modules.pop().with_context(|| {
        format!(
            "{} has no src/main, and no gateway's module in it; name the module's folder, or its \
             YAML or .properties files",
            folder.display()
        )
    })
}

fn search(folder: &Path, depth: usize) -> impl Iterator<Item = PathBuf> {
    let is_searched = |entry: &walkdir::DirEntry| {
        let name = entry.file_name().to_string_lossy();
        entry.depth() == 0 || !(name.starts_with('.') || NOT_SEARCHED.contains(&&*name))
    };
    let entries = WalkDir::new(folder).max_depth(depth).sort_by_file_name().into_iter();
    entries.filter_entry(is_searched).take(MAX_ENTRIES).flatten().map(walkdir::DirEntry::into_path)
}

fn sources(module: &Path, build: &Build) -> Result<Vec<Source>> {
    let (mut sources, mut seen, mut bytes) = (Vec::new(), BTreeSet::new(), 0);
    let others = build.modules.iter().map(|other| (other.as_path(), true));
    for (module, is_dependency) in [(module, false)].into_iter().chain(others) {
        let root = module.join("src/main");
        let entries = WalkDir::new(&root).follow_links(true).sort_by_file_name().into_iter();
        let has_code = |it: &walkdir::DirEntry| {
            it.depth() != 1
                || !["resources", "webapp", "frontend"].iter().any(|name| it.file_name() == *name)
        };
        for (count, entry) in entries.filter_entry(has_code).enumerate() {
            ensure!(
                count < MAX_ENTRIES,
                "{} has over {MAX_ENTRIES} files; import a copy with only the gateway's",
                root.display()
            );
            let path = match entry {
                Err(error) if error.loop_ancestor().is_some() => continue,
                entry => entry
                    .with_context(|| format!("cannot read the sources in {}", root.display()))?
                    .into_path(),
            };
            let is_code =
                path.extension().is_some_and(|it| LANGUAGES.iter().any(|known| it == *known));
            if !is_code || !seen.insert(path.canonicalize()?) {
                continue;
            }
            let text = read(&path, MAX_SOURCE_BYTES)?;
            bytes += text.len();
            ensure!(
                bytes <= MAX_ALL_SOURCE_BYTES,
                "the sources come to over {} MiB at {}; import a copy with only the gateway's code",
                MAX_ALL_SOURCE_BYTES >> 20,
                path.display()
            );
            sources.push(Source { path: path.into(), text, is_dependency });
        }
    }
    Ok(sources)
}

/// Only a comment or a text can hold a byte that is not UTF-8, so such a file is still read.
fn read(path: &Path, limit: usize) -> Result<String> {
    let fix = "import a copy of the module without it, if it guards nothing";
    let bytes = file::read_regular(path, limit);
    let bytes =
        bytes.map_err(|cause| anyhow::anyhow!("cannot read {}: {cause}; {fix}", path.display()))?;
    // A lone CR ends a comment in Java, but not for its parser here.
    Ok(file::decode_lossy(&bytes).replace("\r\n", "\n").replace('\r', "\n"))
}

/// Relative to the working folder, if it is inside that.
fn shortened(path: &Path) -> PathBuf {
    let (here, path) = (Path::new(".").canonicalize(), path.canonicalize().unwrap_or(path.into()));
    path.strip_prefix(here.unwrap_or_default()).unwrap_or(&path).into()
}
