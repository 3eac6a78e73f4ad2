//! Metrics. There is no registry: counts live in the thing that they are about, and last as long
//! as it does. A scrape asks each such thing to add its series to a [`Report`].

mod counter;
mod custom;
mod ledger;
pub(crate) mod process;
mod report;
mod text;
mod totals;

pub(crate) use self::counter::{Census, Counter, Member, ShardCounter, Sharded};
pub(crate) use self::custom::{Instrument, PluginMetrics, Series};
pub(crate) use self::ledger::{Cause, Ledger};
pub(crate) use self::report::{Family, Report, Sample, Shape};
pub(crate) use self::totals::{Bounds, LATENCY, Totals};
