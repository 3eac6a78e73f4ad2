//! `gatewright import spring`. `cargo xtask interop spring` compares the outcome with Spring itself.

mod bad_input;
mod files;
mod java_routes;
mod java_security;
mod own_filters;
mod projects;
mod serving;
mod settings;
mod untranslated;

use toml::{Table, Value};

use crate::support::*;

const LOOPBACK: &str = "server: { address: 127.0.0.1, port: 0 }\n";
const CLOSED: &str = "Routes that answer 503 until you edit them: 1.";
const ROUTE: &str = "spring.cloud.gateway.routes: [{ id: a, uri: 'http://127.0.0.1:1' }]\n";

struct Imported {
    folder: Folder,
    text: String,
    toml: Table,
    report: String,
}

#[track_caller]
fn import(yaml: &str) -> Imported {
    import_files(&[("application.yml", yaml)], &["application.yml"])
}

/// One route for `/**` with these filters, as a YAML list's items.
#[track_caller]
fn import_filters(filters: &str) -> Imported {
    import(&format!(
        "spring.cloud.gateway.routes:\n- uri: http://127.0.0.1:1\n  filters: [{filters}]"
    ))
}

/// A module with these properties, and a class that has this body.
#[track_caller]
fn import_java(yaml: &str, members: &str) -> Imported {
    import_module(
        yaml,
        &[("src/main/java/App.java", &format!("@Configuration class App {{\n{members}\n}}"))],
    )
}

#[track_caller]
fn import_module(yaml: &str, files: &[(&str, &str)]) -> Imported {
    import_files(&[&[("src/main/resources/application.yml", yaml)], files].concat(), &["."])
}

fn pom(boot: &str, dependencies: &[&str]) -> String {
    let each = dependencies
        .iter()
        .map(|it| format!("\n<dependency><artifactId>{it}</artifactId></dependency>"));
    format!(
        "<project><artifactId>edge</artifactId><parent><artifactId>spring-boot-starter-parent</artifactId>\
         <version>{boot}</version></parent><dependencies>{}</dependencies></project>",
        String::from_iter(each)
    )
}

fn serve(imported: Imported) -> Gateway {
    Gateway::spawn(imported.folder.command(&["run"]), imported.folder)
}

/// Whatever is imported must also pass `check`.
#[track_caller]
fn import_files(files: &[(&str, &str)], arguments: &[&str]) -> Imported {
    let folder = Folder::new();
    files.iter().for_each(|(name, text)| folder.write(name, text));
    let mut command = folder.command(&[&["import", "spring"], arguments].concat());
    let Outcome { stdout, stderr, .. } =
        Outcome::of(command.env("SECRET", "hunter2")).assert_code(0);
    folder.write("gateway.toml", &stdout);
    let variables = stderr
        .split_once("Variables to set: ")
        .map_or("", |it| it.1.trim_end().trim_end_matches('.'));
    let variables =
        variables.split(", ").filter(|it| !it.is_empty()).map(|it| (it, "http://localhost"));
    Outcome::of(folder.command(&["check"]).envs(variables).env("SECRET", "hunter2")).assert_code(0);
    Imported { folder, toml: stdout.parse().unwrap(), text: stdout, report: stderr }
}

impl Imported {
    /// The value under keys and indexes, such as `routes.0.match`.
    fn get(&self, path: &str) -> Option<&Value> {
        let mut keys = path.split('.');
        let first = self.toml.get(keys.next()?)?;
        keys.try_fold(first, |value, key| match key.parse::<usize>() {
            Ok(index) => value.get(index),
            Err(_) => value.get(key),
        })
    }

    #[track_caller]
    fn assert(&self, path: &str, expected: &str) {
        let expected: Table = format!("value = {expected}").parse().unwrap();
        assert_eq!(self.get(path), expected.get("value"), "{path} in:\n{}", self.text);
    }

    fn route_ids(&self) -> Vec<&str> {
        let routes = self.toml["routes"].as_array().unwrap();
        routes.iter().map(|route| route["id"].as_str().unwrap()).collect()
    }

    /// In the report with its place, and as a comment in the output.
    #[track_caller]
    fn assert_todo(&self, line: usize, words: &str) {
        let start = format!("application.yml:{line}: todo: ");
        let is_it = |line: &str| line.starts_with(&start) && line.contains(words);
        assert!(self.report.lines().any(is_it), "no {start}…{words} in:\n{}", self.report);
        assert_contains(&self.text, &format!("# TODO (application.yml:{line})"));
    }

    /// `place` is the end of a file's name, with a line.
    #[track_caller]
    fn assert_todo_at(&self, place: &str, words: &str) {
        let is_it = |line: &str| line.contains(&format!("{place}: todo: ")) && line.contains(words);
        assert!(
            self.report.lines().any(is_it),
            "no todo at {place} with {words} in:\n{}",
            self.report
        );
    }

    #[track_caller]
    fn assert_complete(&self) {
        assert_contains(&self.report, "Left to do: 0.");
    }
}
