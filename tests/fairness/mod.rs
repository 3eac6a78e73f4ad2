//! One client fills a limit, and another beside it is still served.

mod admin;
mod buffers;
mod connections;
mod instances;
mod issuers;
mod log;
mod outbox;
mod overload;
mod places;
mod state;
mod upstreams;

use std::net::{IpAddr, Ipv4Addr};

const HEAVY: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
const LIGHT: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 3));
