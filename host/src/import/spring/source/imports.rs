//! `spring.config.import`, and the config servers that a bootstrap file names.

use std::path::{Path, PathBuf};

use super::profiles;
use super::tree::Node;
use crate::import::spring::project::Project;
use crate::import::spring::remark::{Place, Remark};

const NACOS: &str = "Nacos is not supported, so the routes and guards that it holds were not seen; \
    save its files, and name them after the folder";

pub(super) enum Import {
    /// With what to say of them.
    Files(Vec<PathBuf>, Option<Remark>),
    /// Spring starts without it, or its files were named.
    Skipped(Remark),
    /// Spring does not start without it, and it may hold guards.
    Missing(Remark),
}

/// Each location that the document imports, with the place that says so.
pub(super) fn named_in(document: &Node) -> Vec<(String, Place)> {
    let named = document.at("spring.config.import");
    let all = named
        .into_iter()
        .flat_map(|it| profiles::words(it).into_iter().map(|word| (word, it.place.clone())));
    let mut all = Vec::from_iter(all);
    if document
        .place
        .file
        .file_name()
        .is_some_and(|it| it.to_string_lossy().starts_with("bootstrap"))
    {
        for (key, location) in [("config", "optional:configserver:"), ("nacos.config", "nacos:")] {
            let settings = document.at(&format!("spring.cloud.{key}"));
            all.extend(settings.map(|it| (location.to_owned(), it.place.clone())));
        }
    }
    all
}

pub(super) fn resolve(written: &str, place: &Place, tree: &Node, project: &Project) -> Import {
    let location = written.trim_start_matches("optional:");
    let (kind, name) = location.split_once(':').unwrap_or(("", location));
    let beside = || place.file.parent().unwrap_or(Path::new("")).join(name.trim_start_matches('/'));
    let file = match kind {
        "classpath" => project.resource(name).or_else(|| Some(beside())),
        "" => Some(beside()),
        "file" => {
            Some(project.module.clone().unwrap_or_default().join(name.trim_start_matches("//")))
        }
        _ => None,
    };
    let is_known = |it: &PathBuf| {
        it.extension().is_some_and(|it| super::EXTENSIONS.iter().any(|known| it == *known))
    };
    if let Some(file) = file.filter(|file| file.is_file() && is_known(file)) {
        return Import::Files(vec![file], None);
    }
    // A location may hold a password.
    let what = if kind == "configserver" {
        "the config server".into()
    } else {
        format!("this {kind} import")
    };
    if project.has_further_files {
        return Import::Skipped(place.note(format!("the files that you named stand for {what}")));
    }
    let application = tree.at("spring.application.name").and_then(|it| profiles::words(it).pop());
    let served =
        application.filter(|_| kind == "configserver").and_then(|it| project.served_file(&it));
    if let Some(own) = served {
        let shared = super::EXTENSIONS.map(|it| own.with_file_name(format!("application.{it}")));
        // Beside the files that it serves, a config server may have its own.
        let is_served = !own.parent().is_some_and(|folder| folder.ends_with("src/main/resources"));
        let mut files = Vec::from_iter(shared.into_iter().filter(|it| is_served && it.is_file()));
        let note =
            place.note(format!("{} is read as what the config server serves", own.display()));
        files.push(own);
        return Import::Files(files, Some(note));
    }
    match kind {
        "nacos" => Import::Missing(place.todo(NACOS)),
        _ if written != location => Import::Skipped(place.note(format!(
            "{what} is optional, and was not read; if it sets anything, name its files too"
        ))),
        _ => Import::Missing(
            place.todo(format!("{what} was not read, and may hold guards; name its files too")),
        ),
    }
}
