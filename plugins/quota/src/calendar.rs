//! The day and the month that a request falls in.

use std::cell::RefCell;
use std::rc::Rc;

use gatewright_rules::quota::Period;
use gatewright_sdk::prelude::*;
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};

pub(crate) struct Calendar {
    zone: TimeZone,
    /// The latest day and the latest month, which nearly every request falls in too.
    latest: [RefCell<Option<Rc<Window>>>; 2],
}

pub(crate) struct Window {
    /// Such as `2030-01-31` or `2030-01`.
    pub(crate) name: String,
    start: Timestamp,
    pub(crate) end: Timestamp,
}

impl Calendar {
    pub(crate) fn new(zone: Option<&str>) -> Result<Self> {
        let unknown =
            |_| Error::setting("zone", r#"expected a time zone's name, such as "Europe/Berlin""#);
        let zone = zone.map_or(Ok(TimeZone::UTC), TimeZone::get).map_err(unknown)?;
        Ok(Self { zone, latest: Default::default() })
    }

    pub(crate) fn window(&self, period: Period, now: Timestamp) -> Result<Rc<Window>> {
        let mut latest = self.latest[period as usize].borrow_mut();
        if let Some(window) = latest.as_ref().filter(|it| (it.start..it.end).contains(&now)) {
            return Ok(window.clone());
        }
        let today = self.zone.to_datetime(now).date();
        let (first, length, form) = match period {
            Period::Day => (today, 1.day(), "%Y-%m-%d"),
            Period::Month => (today.first_of_month(), 1.month(), "%Y-%m"),
        };
        let window = Window {
            name: first.strftime(form).to_string(),
            start: self.zone.to_timestamp(first.into())?,
            end: self.zone.to_timestamp(first.checked_add(length)?.into())?,
        };
        Ok(latest.insert(Rc::new(window)).clone())
    }
}
