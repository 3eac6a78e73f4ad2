//! `gatewright init`

use std::fs::{self, File};
use std::io::{ErrorKind, Write};

use anyhow::{Context, bail};

use super::{ConfigFile, DEFAULT_FILE, cases, print};
use crate::config::origin::is_url;

const STARTER: &str = include_str!("../../../config/starter.toml");
const STARTER_CASES: &str = include_str!("../../../config/starter.test.toml");

pub(super) fn run(file: &ConfigFile) -> anyhow::Result<()> {
    if is_url(&file.path.to_string_lossy()) {
        bail!(
            "`init` writes a file, and -c names a URL; write the file, then put it on the server"
        );
    }
    let path = file.path.display();
    let written = file
        .path
        .parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| File::create_new(&file.path)?.write_all(STARTER.as_bytes()));
    if written.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        bail!("{path} exists already, and is left as it is; name another file with -c");
    }
    written.with_context(|| format!("cannot write {path}"))?;
    let cases = cases::beside(&file.path);
    let and_cases =
        match File::create_new(&cases).and_then(|mut it| it.write_all(STARTER_CASES.as_bytes())) {
            Ok(()) => format!(" and {}", cases.display()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => String::new(),
            Err(error) => {
                return Err(error).with_context(|| format!("cannot write {}", cases.display()));
            }
        };
    let flag =
        if file.path.as_os_str() == DEFAULT_FILE { String::new() } else { format!(" -c {path}") };
    print(format_args!(
        "Wrote {path}{and_cases}. Next:\n\n  gatewright test{flag}\n  gatewright run{flag}\n  curl http://127.0.0.1:8080/hello"
    ));
    Ok(())
}
