//! The address ranges of `client-ip`.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Deserializer};

use super::parse;

/// A range of addresses. IPv4-mapped IPv6 counts as IPv4, in the range and in the client's address.
#[derive(Debug, Clone)]
pub(crate) struct Network(IpNet);

impl Network {
    fn parse(text: &str) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let network: IpNet = network.map_err(|_| {
            format!("`{text}` is not an IP address or range; write one like `10.0.0.0/8` or `::1`")
        })?;
        let unmapped = match (network.addr().to_canonical(), network) {
            (address @ IpAddr::V4(_), IpNet::V6(mapped)) => {
                mapped.prefix_len().checked_sub(96).and_then(|bits| IpNet::new(address, bits).ok())
            }
            _ => None,
        };
        Ok(Self(unmapped.unwrap_or(network)))
    }

    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        self.0.contains(&other.0)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parse::from_text(
            deserializer,
            "an IP address or a range such as \"10.0.0.0/8\"",
            Self::parse,
        )
    }
}
