//! The regexes of a configuration, of which there may be many thousands.
//!
//! They match as those of the `regex` crate do, and run on its engine. Equal ones are compiled
//! once, also across a reload, and share the scratch space that a worker keeps for its searches.
//! `alphabet` keeps distinct ones small.

mod alphabet;

use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, LazyLock, OnceLock};

use regex_automata::util::captures::Captures;
use regex_automata::util::syntax;
use regex_automata::{PatternID, meta};
use regex_syntax::hir::Hir;

use self::alphabet::Alphabet;
use crate::runtime::interner::Interner;

const MAX_COMPILED_BYTES: usize = 10 << 20;
/// For the DFA states that a worker's searches with one regex have built. Most need a few KiB.
const MAX_CACHE_BYTES: usize = 256 << 10;
/// Finding groups takes scratch space in proportion to the text. That of a longer text is not kept,
/// or a client could grow it for every regex.
const LONG_TEXT_BYTES: usize = 512;

static COMPILED: LazyLock<Interner<(Arc<str>, Mode), Compiled>> = LazyLock::new(Interner::default);

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Regex(Arc<Compiled>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Mode {
    Text,
    CaselessText,
    Bytes,
}

struct Compiled {
    source: Arc<str>,
    engine: meta::Regex,
    alphabet: Option<Arc<Alphabet>>,
    caseless: OnceLock<Option<Regex>>,
}

impl Regex {
    /// A regex that must match the whole of a text. The error is a whole message.
    pub(super) fn whole(source: &str) -> Result<Self, String> {
        Self::check(source)?;
        // `.` matches a line break too, or `%0A` would take a request past a guard.
        Self::new(&format!(r"\A(?s:{source})\z"), Mode::Text).map_err(|it| invalid(source, &it))
    }

    /// Checks a regex's syntax before it is wrapped in a group, from which `a)|(b` could break out.
    pub(super) fn check(source: &str) -> Result<(), String> {
        parse(source, Mode::Text).map(drop).map_err(|cause| invalid(source, &cause))
    }

    /// A regex that is searched for in bytes, which need not be UTF-8. The error does not quote it.
    pub(crate) fn for_bytes(source: &str) -> Result<Self, String> {
        Self::new(source, Mode::Bytes)
    }

    fn new(source: &str, mode: Mode) -> Result<Self, String> {
        let key = (Arc::<str>::from(source), mode);
        if let Some(compiled) = COMPILED.get(&key) {
            return Ok(Self(compiled));
        }
        let parsed = parse(source, mode)?;
        let alphabet = Alphabet::of(&parsed);
        let narrowed = alphabet.as_ref().map(|alphabet| alphabet.narrow(&parsed));
        let config = meta::Config::new()
            .utf8_empty(mode != Mode::Bytes)
            .hybrid_cache_capacity(MAX_CACHE_BYTES)
            .nfa_size_limit((mode != Mode::CaselessText).then_some(MAX_COMPILED_BYTES));
        let engine = meta::Builder::new()
            .configure(config)
            .build_from_hir(&narrowed.unwrap_or(parsed))
            .map_err(|error| match error.size_limit() {
                Some(limit) => format!("it compiles to more than {} MiB", limit >> 20),
                None => error.to_string(),
            })?;
        let compiled =
            Compiled { source: key.0.clone(), engine, alphabet, caseless: OnceLock::new() };
        Ok(Self(COMPILED.insert(key, compiled)))
    }

    /// This regex for any letter case. It is compiled on first use, since most never need it.
    pub(super) fn caseless(&self) -> Option<&Self> {
        self.0.caseless.get_or_init(|| Self::new(&self.0.source, Mode::CaselessText).ok()).as_ref()
    }

    pub(super) fn is_match(&self, text: &str) -> bool {
        self.0.engine.is_match(&*self.translate(text.as_bytes()))
    }

    pub(crate) fn first_match_is_whole(&self, text: &[u8]) -> bool {
        self.0.engine.find(&*self.translate(text)).is_some_and(|found| found.len() == text.len())
    }

    /// Where the groups of the first match are.
    pub(super) fn captures(&self, text: &str) -> Option<Captures> {
        let mut groups = self.0.engine.create_captures();
        self.engine_for(text.as_bytes()).captures(&*self.translate(text.as_bytes()), &mut groups);
        groups.is_match().then_some(groups)
    }

    /// The text with every match replaced, if there is one. `$1` and `$name` stand for groups.
    pub(crate) fn replace_all(&self, text: &[u8], replacement: &str) -> Option<Vec<u8>> {
        let (engine, translated) = (self.engine_for(text), self.translate(text));
        let (mut replaced, mut copied) = (None, 0);
        for groups in engine.captures_iter(&*translated) {
            let found = groups.get_match()?;
            let replaced = replaced.get_or_insert_with(|| Vec::with_capacity(text.len()));
            replaced.extend_from_slice(&text[copied..found.start()]);
            groups.interpolate_bytes_into(text, replacement.as_bytes(), replaced);
            copied = found.end();
        }
        replaced.as_mut()?.extend_from_slice(&text[copied..]);
        replaced
    }

    /// `group` is a number or a name.
    pub(crate) fn has_group(&self, group: &str) -> bool {
        match group.parse::<usize>() {
            Ok(number) => number < self.0.engine.captures_len(),
            Err(_) => self.0.engine.group_info().to_index(PatternID::ZERO, group).is_some(),
        }
    }

    fn translate<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        self.0.alphabet.as_ref().map_or(text.into(), |alphabet| alphabet.translate(text))
    }

    /// A clone of the engine shares its automata, and has scratch space of its own.
    fn engine_for(&self, text: &[u8]) -> Cow<'_, meta::Regex> {
        match text.len() > LONG_TEXT_BYTES {
            true => Cow::Owned(self.0.engine.clone()),
            false => Cow::Borrowed(&self.0.engine),
        }
    }
}

impl PartialEq for Regex {
    fn eq(&self, other: &Self) -> bool {
        self.0.source == other.0.source
    }
}

impl fmt::Debug for Regex {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.source.fmt(formatter)
    }
}

fn parse(source: &str, mode: Mode) -> Result<Hir, String> {
    let config = syntax::Config::new().utf8(mode != Mode::Bytes);
    syntax::parse_with(source, &config.case_insensitive(mode == Mode::CaselessText)).map_err(|it| {
        // The lines before the last repeat the regex.
        it.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
    })
}

fn invalid(source: &str, cause: &str) -> String {
    format!("`{source}` is not a valid regex: {cause}")
}

#[cfg(test)]
mod tests;
