//! The host's modules import in one direction.

use std::fs;
use std::path::Path;

use regex::Regex;

use crate::support::*;

fn source_in(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| source_in(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path).unwrap(),
    }
}

#[test]
fn a_module_imports_only_those_listed_after_it() {
    let library = source_in(&repository("host/src/lib.rs"));
    let declared = Regex::new(r"mod (\w+);").unwrap();
    let modules = Vec::from_iter(declared.captures_iter(&library).map(|it| it[1].to_owned()));
    assert!(modules.len() > 15, "{modules:?}");

    for (index, module) in modules.iter().enumerate().skip(1) {
        let folder = repository("host/src").join(module);
        let source = source_in(&if folder.is_dir() { folder } else { folder.with_extension("rs") });
        let above = modules[..index].join("|");
        let upward = Regex::new(&format!(r"crate::(\{{([^}}]*, )?)?({above})\b")).unwrap();
        assert_eq!(upward.find(&source).map(|it| it.as_str()), None, "in {module}");
    }
}

/// A folder counts as one file. `mod.rs` only declares and re-exports, so nothing may import from it.
#[test]
fn the_files_of_gateway_import_in_no_circle() {
    let entries =
        fs::read_dir(repository("host/src/gateway")).unwrap().map(|it| it.unwrap().path());
    let name = |path: &Path| path.file_stem().unwrap().to_str().unwrap().to_owned();
    let paths = Regex::new(r"(?:super|crate::gateway)::(\{[^}]*\}|\w+)").unwrap();
    let imports = |path: &Path| {
        let source = source_in(path);
        let words = paths.captures_iter(&source).flat_map(|it| {
            Vec::from_iter(it[1].split([',', '{', '}']).map(|word| word.trim().to_owned()))
        });
        Vec::from_iter(words)
    };
    let mut left = Vec::from_iter(entries.map(|path| (name(&path), imports(&path))));
    for (name, imports) in &left {
        assert!(!imports.iter().any(|it| it == "Generation"), "{name} imports from mod.rs");
    }

    while let Some(leaf) = left.iter().position(|(name, imports)| {
        !left.iter().any(|(other, _)| other != name && imports.contains(other))
    }) {
        left.swap_remove(leaf);
    }
    assert_eq!(Vec::from_iter(left.iter().map(|(name, _)| name.as_str())), [""; 0]);
}
