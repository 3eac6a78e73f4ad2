//! Metrics. There is no registry: counts live in the thing that they are about, and last as long
//! as it does. A scrape asks each such thing to add its series to a [`Report`].

mod counter;
mod custom;
mod filter_stats;
mod fine;
pub(crate) mod process;
mod report;
mod text;
mod totals;

pub(crate) use self::counter::{Counter, OpenCount, OpenGuard, ShardCounter, Sharded};
pub(crate) use self::custom::{Instrument, PluginMetrics, Series};
pub(crate) use self::filter_stats::{Cause, FilterStats};
pub(crate) use self::fine::FineHistogram;
pub(crate) use self::report::{Family, Report, Sample, Shape};
pub(crate) use self::totals::{Bounds, LATENCY, Totals};
