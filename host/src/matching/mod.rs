//! Conditions on a request, and the router that finds the first route whose condition holds.
//!
//! Nothing here has a socket or a clock: the time and the random draw come with the [`Request`].

mod analysis;
mod condition;
mod field_index;
mod fields;
mod host_pattern;
mod index;
mod network;
mod parse;
mod path_pattern;
mod pattern;
mod readings;
mod regexes;
mod router;
mod segment;
#[cfg(test)]
mod tests;
mod trie;
mod weight;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use gatewright_rules::escapes;
use http::{HeaderMap, Method};

pub(crate) use analysis::PathStart;
pub(crate) use condition::Condition;
pub(crate) use fields::sources::cookies;
pub(crate) use gatewright_rules::path;
pub(crate) use network::Network;
pub(crate) use readings::Paths;
pub(crate) use regexes::Regex;
pub(crate) use router::{Router, Unreachable};

/// What conditions see of a request.
#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub(crate) method: &'a Method,
    /// The host, and the port if the client named one.
    pub(crate) authority: &'a str,
    /// From [`path::resolve`].
    pub(crate) path: &'a str,
    /// From [`path::normalize`].
    pub(crate) normalized_path: &'a str,
    /// Without the `?`.
    pub(crate) query: Option<&'a str>,
    pub(crate) headers: &'a HeaderMap,
    pub(crate) client_ip: IpAddr,
    /// Empty if the listener has no name.
    pub(crate) listener: &'a str,
    /// Whether the client used HTTPS.
    pub(crate) is_secure: bool,
    pub(crate) arrived: SystemTime,
    /// Random for each request; it picks one route from each weight group.
    pub(crate) draw: u64,
}

/// Names and values that a route's path and host patterns captured.
///
/// A value is text of the normalized path, so `%2F` and `%20` are still escaped, or of the host in
/// lower case.
pub(crate) type Captures = Vec<(Arc<str>, String)>;

/// How a condition treats a request that backends may interpret differently. Each interpretation,
/// such as `%2F` as a slash or as text, is called a reading.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    /// The gateway's own reading decides, as for routes.
    Own,
    /// One matching reading is enough, as for `when`.
    Any,
    /// All readings must match, as for `unless`.
    Every,
}
