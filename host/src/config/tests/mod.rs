mod files;
mod filters;
mod refusals;
mod schema;
mod secrecy;
mod values;

use std::path::Path;

use super::{Config, ConfigError};

const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:8080'\n";
const ROUTE: &str = "[[routes]]\nid = 'r'\nmatch = { path = '/**' }\n";
const SECRET: &str = "hunter2-hunter2-hunter2-hunter2-hunter2";

fn variables(name: &str) -> Option<String> {
    let value = match name {
        "SECRET" => SECRET,
        "FOUR" => "4",
        "NO" => "false",
        "EMPTY" => "",
        "INDIRECT" => "${SECRET}",
        "QUOTED" => "say \"hunter2\"\n",
        _ => return None,
    };
    Some(value.to_owned())
}

fn parse(text: &str) -> Result<Config, ConfigError> {
    Config::parse(text, Path::new("gateway.toml"), &variables)
}

/// `tables`, from line 1, and then the least that a file needs.
fn with_tables(tables: &str) -> Result<Config, ConfigError> {
    parse(&format!("{tables}\n{LISTENER}{ROUTE}respond = {{}}"))
}

/// `tables`, and a route that has `keys` beside its id and match.
fn with_route(tables: &str, keys: &str) -> Result<Config, ConfigError> {
    parse(&format!("{tables}\n{LISTENER}{ROUTE}{keys}"))
}

#[track_caller]
fn assert_refused(result: Result<Config, ConfigError>, expected: &str) {
    let Err(error) = result else { panic!("accepted, but expected: {expected}") };
    assert!(error.summary().contains(expected), "expected: {expected}\ngot: {}", error.summary());
    assert!(error.to_string().starts_with("gateway.toml:"), "{error}");
}
