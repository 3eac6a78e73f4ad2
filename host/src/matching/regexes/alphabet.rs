//! Makes a regex with Unicode classes as small as one for ASCII, without changing what it matches.
//!
//! `\w` has about 800 ranges, and compiles to hundreds of kilobytes. But a regex cannot tell two
//! characters apart if each of its classes and literals has both or neither. So the characters
//! outside ASCII are grouped in that way, and the first of each group is its representative. The
//! regex is compiled for ASCII and the representatives only, and a text's other characters are
//! replaced by theirs before a search. A group's characters have the same length in UTF-8, so the
//! offsets of a match also hold for the original text.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, LazyLock};

use regex_syntax::hir::{Capture, Class, ClassUnicode, ClassUnicodeRange, Hir, HirKind};

use crate::runtime::interner::Interner;

/// The first characters that take two, three and four bytes.
const LONGER: [char; 3] = ['\u{80}', '\u{800}', '\u{10000}'];

/// The parts outside ASCII of a regex's classes and literals, each as inclusive ranges in order.
type Classes = BTreeSet<Vec<(char, char)>>;

static ALPHABETS: LazyLock<Interner<Classes, Alphabet>> = LazyLock::new(Interner::default);

pub(super) struct Alphabet {
    /// Where each run of characters from one group starts, and the group's representative.
    runs: Vec<(char, char)>,
    /// ASCII and the representatives.
    kept: ClassUnicode,
}

impl Alphabet {
    /// `None` if the regex is to be compiled as it is: it has only ASCII, or it looks at the single
    /// bytes of longer characters, as `(?-u:\xC3)` does.
    pub(super) fn of(regex: &Hir) -> Option<Arc<Self>> {
        let mut classes = Classes::new();
        collect(regex, &mut classes)?;
        // `\b` tests its neighbours for `\w`.
        if regex.properties().look_set().contains_word_unicode() {
            collect(&regex_syntax::parse(r"\w").ok()?, &mut classes)?;
        }
        if classes.is_empty() {
            return None;
        }
        ALPHABETS.get(&classes).or_else(|| {
            let alphabet = Self::new(&classes);
            Some(ALPHABETS.insert(classes, alphabet))
        })
    }

    fn new(classes: &Classes) -> Self {
        let edges = |&(first, last): &(char, char)| [Some(first), (last..=char::MAX).nth(1)];
        let edges = classes.iter().flatten().flat_map(edges).flatten();
        let mut groups = HashMap::new();
        let runs =
            Vec::from_iter(BTreeSet::from_iter(edges.chain(LONGER)).into_iter().map(|start| {
                let memberships =
                    Vec::from_iter(classes.iter().map(|class| contains(class, start)));
                (start, *groups.entry((start.len_utf8(), memberships)).or_insert(start))
            }));
        let kept = groups.into_values().map(|it| (it, it)).chain([('\0', '\x7f')]);
        let kept = ClassUnicode::new(kept.map(|(first, last)| ClassUnicodeRange::new(first, last)));
        Self { runs, kept }
    }

    /// The regex for texts that went through [`Self::translate`]. The parser bounds its depth.
    pub(super) fn narrow(&self, regex: &Hir) -> Hir {
        let each = |parts: &[Hir]| parts.iter().map(|part| self.narrow(part)).collect();
        match regex.kind() {
            HirKind::Class(Class::Unicode(class)) => {
                let mut narrowed = self.kept.clone();
                narrowed.intersect(class);
                Hir::class(Class::Unicode(narrowed))
            }
            HirKind::Repetition(it) => Hir::repetition(it.with(self.narrow(&it.sub))),
            HirKind::Capture(Capture { index, name, sub }) => {
                let sub = Box::new(self.narrow(sub));
                Hir::capture(Capture { index: *index, name: name.clone(), sub })
            }
            HirKind::Concat(parts) => Hir::concat(each(parts)),
            HirKind::Alternation(parts) => Hir::alternation(each(parts)),
            // A literal's characters are alone in their groups.
            HirKind::Empty | HirKind::Literal(_) | HirKind::Class(_) | HirKind::Look(_) => {
                regex.clone()
            }
        }
    }

    /// Replaces each character by its representative. Bytes that are not UTF-8 stay.
    pub(super) fn translate<'a>(&self, text: &'a [u8]) -> Cow<'a, [u8]> {
        if text.is_ascii() {
            return text.into();
        }
        let mut translated = Vec::with_capacity(text.len());
        for chunk in text.utf8_chunks() {
            for character in chunk.valid().chars() {
                let earlier = &self.runs[..self.runs.partition_point(|run| run.0 <= character)];
                let representative = earlier.last().map_or(character, |run| run.1);
                translated.extend(representative.encode_utf8(&mut [0; 4]).as_bytes());
            }
            translated.extend(chunk.invalid());
        }
        translated.into()
    }
}

/// `None` if the regex has a byte outside ASCII that is not part of a whole character.
fn collect(regex: &Hir, classes: &mut Classes) -> Option<()> {
    match regex.kind() {
        HirKind::Literal(literal) => {
            let characters = str::from_utf8(&literal.0).ok()?.chars();
            classes.extend(characters.filter(|it| !it.is_ascii()).map(|it| vec![(it, it)]));
        }
        HirKind::Class(Class::Unicode(class)) if !class.is_ascii() => {
            let ranges = class.iter().filter(|range| !range.end().is_ascii());
            classes.insert(ranges.map(|it| (it.start().max(LONGER[0]), it.end())).collect());
        }
        HirKind::Class(Class::Bytes(class)) if !class.is_ascii() => return None,
        other => other.subs().iter().try_for_each(|part| collect(part, classes))?,
    }
    Some(())
}

fn contains(class: &[(char, char)], character: char) -> bool {
    let range = class.get(class.partition_point(|range| range.1 < character));
    range.is_some_and(|range| range.0 <= character)
}
