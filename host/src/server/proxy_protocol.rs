//! The PROXY protocol, by which a layer-4 balancer names its client at the start of a connection.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr};

use ppp::{v1, v2};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX_BYTES: usize = 107;
/// The signature, two bytes of kinds, and the length of the rest.
const V2_FIXED_BYTES: usize = 16;
/// Far more than the extensions of HAProxy and of the cloud balancers take.
const V2_MAX_BYTES: usize = 4 << 10;
/// Stands for a client that the balancer cannot name. It must not pass for the trusted balancer.
const UNKNOWN: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

#[derive(Debug, PartialEq)]
pub(crate) struct Header {
    pub(crate) length: usize,
    /// None for the balancer's own connection, such as a health check.
    pub(crate) client: Option<SocketAddr>,
}

/// Reads the header and not a byte more, since TLS or HTTP follows.
pub(super) async fn read(stream: &mut TcpStream) -> io::Result<Option<SocketAddr>> {
    let (mut seen, mut chunk) = (Vec::new(), [0; 256]);
    loop {
        let count = stream.peek(&mut chunk).await?;
        if count == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let before = seen.len();
        seen.extend_from_slice(&chunk[..count]);
        let header = parse(&seen).map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))?;
        let own = header.as_ref().map_or(count, |header| header.length - before);
        stream.read_exact(&mut chunk[..own]).await?;
        if let Some(header) = header {
            return Ok(header.client);
        }
    }
}

/// None if more bytes are needed.
pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let may_start_with = |start: &[u8]| bytes.iter().zip(start).all(|(a, b)| a == b);
    if may_start_with(v2::PROTOCOL_PREFIX) {
        parse_v2(bytes)
    } else if may_start_with(V1_START) {
        parse_v1(bytes)
    } else {
        Err("it does not begin with a PROXY protocol header")
    }
}

const MALFORMED: &str = "its PROXY protocol header is malformed";

fn parse_v1(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some(end) = bytes.iter().take(V1_MAX_BYTES).position(|byte| *byte == b'\n') else {
        return if bytes.len() < V1_MAX_BYTES { Ok(None) } else { Err(MALFORMED) };
    };
    // ppp cuts the line after its first CR, and would split a character there.
    let line = Some(&bytes[..=end]).filter(|line| line.is_ascii());
    let header = line.and_then(|line| v1::Header::try_from(line).ok()).ok_or(MALFORMED)?;
    let client = match header.addresses {
        v1::Addresses::Tcp4(it) => (it.source_address, it.source_port).into(),
        v1::Addresses::Tcp6(it) => (it.source_address, it.source_port).into(),
        v1::Addresses::Unknown => UNKNOWN,
    };
    Ok(Some(Header { length: end + 1, client: Some(client) }))
}

fn parse_v2(bytes: &[u8]) -> Result<Option<Header>, &'static str> {
    let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED_BYTES>() else { return Ok(None) };
    let length = V2_FIXED_BYTES + usize::from(u16::from_be_bytes([high, low]));
    if length > V2_MAX_BYTES {
        return Err("its PROXY protocol header is longer than 4 KiB");
    }
    let Some(whole) = bytes.get(..length) else { return Ok(None) };
    let header = v2::Header::try_from(whole).or(Err(MALFORMED))?;
    let client = match (header.command, header.addresses) {
        (v2::Command::Local, _) => None,
        (_, v2::Addresses::IPv4(it)) => Some((it.source_address, it.source_port).into()),
        (_, v2::Addresses::IPv6(it)) => Some((it.source_address, it.source_port).into()),
        (_, v2::Addresses::Unix(_) | v2::Addresses::Unspecified) => Some(UNKNOWN),
    };
    Ok(Some(Header { length, client }))
}
