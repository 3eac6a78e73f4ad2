//! Bounds the log lines of a failure that repeats, and counts the rest.
//!
//! Lines are tallied by their message and their *source*, such as a route and a kind of error, in
//! windows of `WINDOW`. A tally's first `LINES` lines are written. After those, a line is written only
//! if its *detail*, such as its client and cause, is new, so that a rare failure shows beside a flood.
//! When the window ends, the log thread writes a count for each tally that had lines left out.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Level, Line, sink};

const WINDOW: Duration = Duration::from_secs(10);
/// As many again are written for new details.
const LINES: usize = 100;
/// For each of the gateway's messages, and for each plugin. Further sources share one tally.
const MAX_SOURCES: usize = 32;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
static CURRENT: LazyLock<Mutex<Window>> = LazyLock::new(Mutex::default);

/// The fields that tell one failure from another with the same message.
type Source<'a> = &'a [(&'static str, &'a str)];

#[derive(Default)]
struct Window {
    began: Option<Instant>,
    /// By the hash of a message or a plugin, and then of the source. `None` is the shared tally.
    groups: HashMap<u64, HashMap<Option<u64>, Tally>>,
}

#[derive(Default)]
struct Tally {
    lines: usize,
    details: HashSet<u64>,
    suppressed: u64,
    /// The fields of the line with the count.
    fields: Vec<(&'static str, String)>,
}

struct Repeat<'a> {
    /// The field that names the group. Only the code and the configuration choose its value.
    group: (&'static str, &'a str),
    source: Source<'a>,
    lines: usize,
    detail: Option<u64>,
}

/// Whether to write a line about a failure. Debug lines are all written.
pub(crate) fn admit(level: Level, message: &str, source: Source<'_>, detail: impl Hash) -> bool {
    level.is_enabled() && (level == Level::Debug || admit_in(("of", message), source, detail))
}

/// As `admit`, for a plugin's own line. A plugin may invent messages, so they count as its sources.
pub(crate) fn admit_for_plugin(plugin: &str, message: &str, detail: impl Hash) -> bool {
    admit_in(("plugin", plugin), &[("of", message)], detail)
}

/// Whether to write a line of which `lines` in a window say all that there is to know.
pub(crate) fn admit_first(lines: usize, message: &str, source: Source<'_>) -> bool {
    CURRENT.lock().admit(&Repeat { group: ("of", message), source, lines, detail: None })
}

fn admit_in(group: (&'static str, &str), source: Source<'_>, detail: impl Hash) -> bool {
    let repeat =
        Repeat { group, source, lines: LINES, detail: Some(HASHER.hash_one((source, detail))) };
    // A command has no log thread to write the counts, and `plugin test` checks every line.
    !sink::is_started() || CURRENT.lock().admit(&repeat)
}

/// Writes the counts and starts a new window, if this one is over or if `at_once`.
pub(super) fn write_counts(at_once: bool) {
    let ended = {
        let mut current = CURRENT.lock();
        if !at_once && current.began.is_none_or(|began| began.elapsed() < WINDOW) {
            return;
        }
        std::mem::take(&mut *current)
    };
    let level = if Level::Warn.is_enabled() { Level::Warn } else { Level::Error };
    for tally in ended.groups.values().flat_map(HashMap::values) {
        if tally.suppressed > 0 {
            let mut line = Line::new(level, "similar lines were suppressed");
            tally.fields.iter().for_each(|(name, value)| line.text(*name, value));
            line.scalar("count", tally.suppressed);
            sink::write(&mut line);
        }
    }
}

impl Window {
    fn admit(&mut self, repeat: &Repeat<'_>) -> bool {
        self.began.get_or_insert_with(Instant::now);
        let tallies = self.groups.entry(HASHER.hash_one(repeat.group)).or_default();
        let own = Some(HASHER.hash_one(repeat.source));
        let key = own.filter(|_| tallies.len() < MAX_SOURCES || tallies.contains_key(&own));
        let tally = tallies.entry(key).or_default();
        let has_room = tally.lines < 2 * repeat.lines;
        let is_new = has_room && repeat.detail.is_some_and(|it| tally.details.insert(it));
        if tally.lines < repeat.lines || is_new {
            tally.lines += 1;
            return true;
        }
        if tally.suppressed == 0 {
            let source = repeat.source.iter().filter(|(_, it)| key.is_some() && !it.is_empty());
            let fields = [&repeat.group].into_iter().chain(source);
            tally.fields = fields.map(|(name, value)| (*name, value.to_string())).collect();
        }
        tally.suppressed += 1;
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn admit(window: &mut Window, message: &str, route: usize, detail: u64) -> bool {
        let route = route.to_string();
        let source = &[("route", route.as_str())];
        window.admit(&Repeat { group: ("of", message), source, lines: LINES, detail: Some(detail) })
    }

    #[test]
    fn a_flood_hides_no_other_source_or_detail() {
        let window = &mut Window::default();
        assert_eq!((0..1000).filter(|_| admit(window, "failed", 0, 0)).count(), LINES);
        assert!(admit(window, "failed", 1, 0));
        assert_eq!([(); 2].map(|()| admit(window, "failed", 0, 1)), [true, false]);
    }

    #[test]
    fn a_flood_that_varies_is_bounded_and_counted() {
        let window = &mut Window::default();
        let lines = (0..50_000).filter(|n| admit(window, "failed", n % 100, *n as u64)).count();
        assert_eq!(lines, (MAX_SOURCES + 1) * 2 * LINES);
        let tallies = window.groups.values().flat_map(HashMap::values);
        assert_eq!(tallies.map(|it| it.suppressed).sum::<u64>(), 50_000 - lines as u64);
        assert!(admit(window, "another", 99, 0));
    }
}
