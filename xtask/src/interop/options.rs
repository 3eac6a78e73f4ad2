//! The command line of `interop`.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};

use super::Part;
use crate::usage::Usage;

pub(super) struct Options {
    pub(super) parts: Vec<&'static Part>,
    pub(super) binary: Option<PathBuf>,
}

impl Options {
    pub(super) fn parse(arguments: &[String], all: &'static [Part]) -> Result<Self> {
        let mut options = Self { parts: Vec::new(), binary: None };
        let mut words = arguments.iter().map(String::as_str);
        while let Some(word) = words.next() {
            let (flag, attached) = word.split_once('=').map_or((word, None), |(f, v)| (f, Some(v)));
            if flag == "--binary" {
                let path = attached.or_else(|| words.next());
                let path = path.ok_or_else(|| anyhow!(Usage("--binary needs a value".into())))?;
                options.binary = Some(path.into());
            } else if flag.starts_with('-') {
                bail!(Usage(format!("`interop` has no option `{flag}`")));
            } else {
                options.parts.push(find(word, all)?);
            }
        }
        if options.parts.is_empty() {
            options.parts.extend(all);
        }
        Ok(options)
    }
}

fn find(name: &str, all: &'static [Part]) -> Result<&'static Part> {
    all.iter().find(|part| part.name == name).ok_or_else(|| {
        let rows: String =
            all.iter().map(|part| format!("\n  {:<10} {}", part.name, part.about)).collect();
        anyhow!(Usage(format!("there is no part `{name}`; the parts are:{rows}")))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PARTS: &[Part] = &[
        Part { name: "one", about: "The first", run: |_| Ok(()) },
        Part { name: "two", about: "The second", run: |_| Ok(()) },
    ];

    fn chosen(line: &str) -> Result<Vec<&'static str>> {
        let words: Vec<String> = line.split_whitespace().map(String::from).collect();
        Ok(Options::parse(&words, PARTS)?.parts.iter().map(|part| part.name).collect())
    }

    #[test]
    fn all_parts_run_unless_one_is_named() {
        assert_eq!(chosen("--binary one").unwrap(), ["one", "two"]);
        assert_eq!(chosen("two --binary=gatewright").unwrap(), ["two"]);
    }

    #[test]
    fn an_unknown_name_lists_the_parts() {
        let error = chosen("three").unwrap_err().to_string();
        assert!(error.contains("The first") && error.contains("The second"), "{error}");
    }
}
