//! The benchmark's command line.

use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};

use crate::usage::Usage;

pub(super) struct Options {
    pub(super) rounds: u32,
    pub(super) seconds: u32,
    pub(super) binary: Option<PathBuf>,
}

impl Options {
    pub(super) fn parse(arguments: &[String]) -> Result<Self> {
        let mut options = Self { rounds: 5, seconds: 5, binary: None };
        let mut words = arguments.iter().map(String::as_str);
        while let Some(word) = words.next() {
            let (flag, attached) = word.split_once('=').map_or((word, None), |(f, v)| (f, Some(v)));
            let mut value = || {
                let value = attached.or_else(|| words.next());
                value.ok_or_else(|| anyhow!(Usage(format!("{flag} needs a value"))))
            };
            match flag {
                "--rounds" => options.rounds = count(flag, value()?)?,
                "--seconds" => options.seconds = count(flag, value()?)?,
                "--binary" => options.binary = Some(value()?.into()),
                _ => bail!(Usage(format!("`bench` has no option `{flag}`"))),
            }
        }
        Ok(options)
    }
}

fn count(flag: &str, value: &str) -> Result<u32> {
    match value.parse() {
        Ok(count @ 1..) => Ok(count),
        _ => bail!(Usage(format!("{flag} takes a whole number above zero, not `{value}`"))),
    }
}
