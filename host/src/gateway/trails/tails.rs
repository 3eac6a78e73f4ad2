//! Queues of the requests that somebody watches live. One that is not read ends by itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::HeaderName;
use parking_lot::Mutex;

use super::{Record, Selection};
use crate::exchange::{Exchange, Side};

pub(crate) const MAX_TAILS: usize = 8;
pub(crate) const MAX_HEADERS: usize = 16;
const MAX_WAITING: usize = 500;
const MAX_VALUE_CHARS: usize = 1024;

static TAILS: Mutex<BTreeMap<String, Tail>> = Mutex::new(BTreeMap::new());
static ARE_OPEN: AtomicBool = AtomicBool::new(false);

struct Tail {
    selection: Selection,
    headers: Vec<HeaderName>,
    /// It ends if it is not read for this long.
    patience: Option<Duration>,
    read_at: Instant,
    unread: Unread,
}

#[derive(Default)]
pub(crate) struct Unread {
    /// Each with the values that were asked for, by `request header NAME` or `response header NAME`.
    pub(crate) requests: Vec<(Arc<Record>, BTreeMap<String, String>)>,
    /// Those that found the queue full.
    pub(crate) dropped: u64,
}

pub(in crate::gateway) fn are_open() -> bool {
    ARE_OPEN.load(Relaxed)
}

/// Gives the new tail's id, unless there are too many.
pub(crate) fn open(
    selection: Selection,
    headers: Vec<HeaderName>,
    patience: Option<Duration>,
) -> Option<String> {
    with_open(|tails| {
        let id = (tails.len() < MAX_TAILS).then(|| format!("{:016x}", fastrand::u64(..)))?;
        let tail = Tail {
            selection,
            headers,
            patience,
            read_at: Instant::now(),
            unread: Unread::default(),
        };
        tails.insert(id.clone(), tail);
        Some(id)
    })
}

/// None if it has ended.
pub(crate) fn read(id: &str) -> Option<Unread> {
    let mut tails = TAILS.lock();
    let tail = tails.get_mut(id)?;
    tail.read_at = Instant::now();
    Some(std::mem::take(&mut tail.unread))
}

pub(crate) fn close(id: &str) -> bool {
    with_open(|tails| tails.remove(id).is_some())
}

pub(super) fn offer(record: &Arc<Record>, exchange: &Exchange) {
    if !are_open() {
        return;
    }
    with_open(|tails| {
        for Tail { headers, unread, .. } in
            tails.values_mut().filter(|it| it.selection.fits(record))
        {
            match unread.requests.len() < MAX_WAITING {
                true => unread.requests.push((record.clone(), values(headers, exchange))),
                false => unread.dropped += 1,
            }
        }
    });
}

fn with_open<T>(work: impl FnOnce(&mut BTreeMap<String, Tail>) -> T) -> T {
    let mut tails = TAILS.lock();
    tails.retain(|_, tail| tail.patience.is_none_or(|it| tail.read_at.elapsed() < it));
    let result = work(&mut tails);
    ARE_OPEN.store(!tails.is_empty(), Relaxed);
    result
}

fn values(names: &[HeaderName], exchange: &Exchange) -> BTreeMap<String, String> {
    let sides = [(Side::Request, "request"), (Side::Response, "response")];
    let value = |(name, (side, word)): (&HeaderName, (Side, &str))| {
        let lines = exchange.headers(side)?.get_all(name).iter();
        let lines = Vec::from_iter(lines.map(|line| String::from_utf8_lossy(line.as_bytes())));
        let value = lines.join(", ").chars().take(MAX_VALUE_CHARS).collect();
        (!lines.is_empty()).then(|| (format!("{word} header {name}"), value))
    };
    names.iter().flat_map(|name| sides.map(|side| (name, side))).filter_map(value).collect()
}
