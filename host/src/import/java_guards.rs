//! Searches a module's code for guards that its configuration does not show.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::remark::{Place, Remark};
use crate::config::file;

const MAX_FILE_BYTES: usize = 16 << 20;
const EXTENSIONS: [&str; 4] = ["java", "kt", "groovy", "scala"];
const BUILD_FILES: [&str; 3] = ["pom.xml", "build.gradle", "build.gradle.kts"];

/// Code that names a type which ends in one of these may refuse requests.
const GUARDS: [&str; 17] = [
    "EnableWebFluxSecurity",
    "EnableWebSecurity",
    "FilterChain",
    "FilterRegistrationBean",
    "GatewayFilter",
    "GatewayFilterFactory",
    "GenericFilterBean",
    "GlobalFilter",
    "HandlerFilterFunction",
    "HandlerInterceptor",
    "HttpSecurity",
    "OncePerRequestFilter",
    "SaReactorFilter",
    "SaServletFilter",
    "SecurityConfigurer",
    "WebFilter",
    "WebSecurityConfigurerAdapter",
];
const NO_GUARD: &str = "CorsWebFilter";
const ROUTE_BUILDERS: [&str; 3] = ["RouteLocator", "RouteLocatorBuilder", "RouteDefinitionLocator"];
/// With a dependency that has one of these in its name, an application asks for a login unless it
/// is told otherwise.
const STARTERS: [&str; 3] = ["okta-spring", "starter-oauth2", "starter-security"];

#[derive(Default)]
pub(super) struct JavaGuards {
    /// Whether any of the files lies in a module with sources.
    pub(super) has_sources: bool,
    /// One for each source file that names a filter or a security chain.
    pub(super) in_code: Vec<Remark>,
    /// One for each build file that brings in Spring Security.
    pub(super) starters: Vec<Remark>,
    /// One for each source file that builds routes.
    pub(super) routes: Vec<Remark>,
}

impl JavaGuards {
    /// Searches the modules that these configuration files lie in.
    pub(super) fn around(files: &[PathBuf]) -> Result<Self> {
        let mut found = Self::default();
        for module in BTreeSet::from_iter(files.iter().filter_map(|file| module_of(file))) {
            found.has_sources = true;
            for source in sources_in(&module.join("src/main"))? {
                let text = read(&source)?;
                let builder = first_word(&source, &text, |word| ROUTE_BUILDERS.contains(&word));
                found.routes.extend(builder.map(|(place, name)| {
                    place.todo(format!("this code names {name}; write the routes that it builds"))
                }));
                let guard = first_word(&source, &text, |word| {
                    !word.ends_with(NO_GUARD) && GUARDS.iter().any(|end| word.ends_with(end))
                });
                found.in_code.extend(guard.map(|(place, name)| {
                    place.todo(format!(
                        "this code names {name}, and may refuse requests; write what it does as \
                         filters or a plugin"
                    ))
                }));
            }
            for build in build_files_of(&module) {
                // Gradle's catalogues write dots for dashes.
                let text = read(&build)?.replace('.', "-");
                let starter =
                    first_word(&build, &text, |word| STARTERS.iter().any(|it| word.contains(it)));
                found.starters.extend(starter.map(|(place, name)| {
                    place.todo(format!(
                        "with {name}, Spring asked every request for a login; write an \
                         [issuers.NAME], and oidc-login or keycloak-jwt"
                    ))
                }));
            }
        }
        Ok(found)
    }
}

/// The nearest folder above the file that has `src/main`.
fn module_of(file: &Path) -> Option<PathBuf> {
    let file = file.canonicalize().ok()?;
    let module = file.ancestors().find(|folder| folder.join("src/main").is_dir())?;
    Some(shortened(module))
}

fn sources_in(root: &Path) -> Result<BTreeSet<PathBuf>> {
    let (mut sources, mut seen) = (BTreeSet::new(), BTreeSet::new());
    let mut folders = vec![root.to_owned()];
    while let Some(folder) = folders.pop() {
        let unreadable = || format!("cannot search {} for guards", folder.display());
        // Links may lead in a circle.
        if !seen.insert(folder.canonicalize().with_context(unreadable)?) {
            continue;
        }
        for entry in fs::read_dir(&folder).with_context(unreadable)? {
            let path = entry.with_context(unreadable)?.path();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| EXTENSIONS.iter().any(|known| it == *known))
            {
                sources.insert(path);
            }
        }
    }
    Ok(sources)
}

/// The module's, and those of the projects around it, whose dependencies it may inherit.
fn build_files_of(module: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    let absolute = module.join(".").canonicalize().unwrap_or_default();
    for folder in absolute.ancestors() {
        let builds = BUILD_FILES.iter().map(|name| folder.join(name)).filter(|it| it.is_file());
        files.extend(builds.map(|file| shortened(&file)));
        if folder.join(".git").exists() {
            break;
        }
    }
    files
}

/// Relative to the working folder, if it is inside that.
fn shortened(path: &Path) -> PathBuf {
    let here = Path::new(".").canonicalize().unwrap_or_default();
    path.strip_prefix(here).unwrap_or(path).into()
}

fn read(path: &Path) -> Result<String> {
    let bytes = file::read_regular(path, MAX_FILE_BYTES)
        .with_context(|| format!("cannot search {} for guards", path.display()))?;
    Ok(file::decode_lossy(&bytes))
}

/// The first name in the file's text that `is_wanted` picks, with its place.
fn first_word<'a>(
    path: &Path,
    text: &'a str,
    is_wanted: impl Fn(&str) -> bool,
) -> Option<(Place, &'a str)> {
    text.lines().enumerate().find_map(|(index, line)| {
        let mut words = line.split(|it: char| !it.is_ascii_alphanumeric() && it != '-');
        Some((Place { file: path.into(), line: index + 1 }, words.find(|word| is_wanted(word))?))
    })
}
