//! A task's own arguments.

use std::path::Path;

use anyhow::{Result, anyhow, bail};

use crate::usage::Usage;

pub struct Options<'a> {
    /// The arguments that are neither a flag nor a flag's value.
    pub names: Vec<&'a str>,
    values: Vec<(&'a str, &'a str)>,
}

impl<'a> Options<'a> {
    /// Each of `flags` takes a value, as `--flag VALUE` or `--flag=VALUE`.
    pub fn parse(arguments: &'a [String], flags: &[&str], names: &[&str]) -> Result<Self> {
        let mut options = Self { names: Vec::new(), values: Vec::new() };
        let mut words = arguments.iter().map(String::as_str);
        while let Some(word) = words.next() {
            let (flag, attached) = word.split_once('=').map_or((word, None), |(f, v)| (f, Some(v)));
            if flags.contains(&flag) {
                let value = attached.or_else(|| words.next());
                let value = value.ok_or_else(|| anyhow!(Usage(format!("{flag} needs a value"))))?;
                options.values.push((flag, value));
            } else if names.contains(&word) {
                options.names.push(word);
            } else {
                let known = [names, flags].concat().join(", ");
                bail!(Usage(format!("this task does not know `{word}`; it takes: {known}")));
            }
        }
        Ok(options)
    }

    /// All are chosen if none is named.
    pub fn includes(&self, name: &str) -> bool {
        self.names.is_empty() || self.names.contains(&name)
    }

    fn value(&self, flag: &str) -> Option<&'a str> {
        self.values.iter().rfind(|(given, _)| *given == flag).map(|(_, value)| *value)
    }

    pub fn binary(&self) -> Option<&'a Path> {
        self.path("--binary")
    }

    pub fn path(&self, flag: &str) -> Option<&'a Path> {
        self.value(flag).map(Path::new)
    }

    pub fn count(&self, flag: &str, default: u32) -> Result<u32> {
        let Some(value) = self.value(flag) else { return Ok(default) };
        match value.parse() {
            Ok(count @ 1..) => Ok(count),
            _ => bail!(Usage(format!("{flag} takes a whole number above zero, not `{value}`"))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rounds(line: &str) -> Result<u32> {
        let arguments = Vec::from_iter(line.split_whitespace().map(String::from));
        Options::parse(&arguments, &["--rounds"], &["quick"])?.count("--rounds", 5)
    }

    #[test]
    fn a_value_is_attached_or_follows_or_is_the_default() {
        let counts = ["quick --rounds 2", "--rounds=3 quick", ""].map(|it| rounds(it).unwrap());
        assert_eq!(counts, [2, 3, 5]);
    }

    #[test]
    fn all_parts_are_included_unless_one_is_named() {
        let included = |line: &str| {
            let arguments = Vec::from_iter(line.split(' ').map(String::from));
            let options = Options::parse(&arguments, &["--binary"], &["one", "two"]).unwrap();
            ["one", "two"].map(|name| options.includes(name))
        };
        assert_eq!(included("--binary one"), [true, true]);
        assert_eq!(included("two --binary=gatewright"), [false, true]);
    }

    #[test]
    fn anything_else_is_wrong_usage() {
        for line in ["--rounds", "--rounds 0", "--rounds x", "slow", "--seconds 1"] {
            assert!(rounds(line).unwrap_err().is::<Usage>(), "{line}");
        }
    }
}
