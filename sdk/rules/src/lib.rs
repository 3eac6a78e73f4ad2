//! The rules that the gateway, the SDK and the SDK's fake host share, so that they cannot disagree.
//!
//! Everything here is plain data in, plain data out: no socket, no clock and no thread. The crate
//! is a part of those three, and may change in any release. Filters use `gatewright-sdk`.

pub mod attributes;
pub mod briefing;
pub mod coding;
pub mod escapes;
pub mod failure;
pub mod forwarding;
pub mod framing;
pub mod headers;
pub mod limits;
pub mod message;
pub mod path;
pub mod properties;
pub mod quota;
pub mod reserved;
pub mod units;

/// Why a filter's call is refused. Each host turns it into the WIT's error of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Violation {
    Invalid(String),
    TooLarge(String),
}
