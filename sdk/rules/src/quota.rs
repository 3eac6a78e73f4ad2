//! How a quota is written, in a plan and in the attribute `consumer.quota`.

use std::fmt;
use std::str::FromStr;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quota {
    Of { requests: u64, period: Period },
    Unlimited,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Period {
    Day,
    Month,
}

impl FromStr for Quota {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = r#"expected a whole number above 0 per day or month, such as "1000/day" or "50000/month", or "unlimited""#;
        let is = |text: &str, word| text.trim().eq_ignore_ascii_case(word);
        if is(text, "unlimited") {
            return Ok(Self::Unlimited);
        }
        let (requests, period) = text.split_once('/').ok_or(FORM)?;
        let requests = requests.trim().parse().ok().filter(|it| *it > 0).ok_or(FORM)?;
        // No `m`, which is a minute in a rate.
        let periods = [("day", Period::Day), ("d", Period::Day), ("month", Period::Month)];
        let (_, period) = periods.into_iter().find(|(word, _)| is(period, word)).ok_or(FORM)?;
        Ok(Self::Of { requests, period })
    }
}

impl fmt::Display for Quota {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Of { requests, period: Period::Day } => write!(formatter, "{requests}/day"),
            Self::Of { requests, period: Period::Month } => write!(formatter, "{requests}/month"),
            Self::Unlimited => formatter.write_str("unlimited"),
        }
    }
}
