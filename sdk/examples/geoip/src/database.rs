//! Reads the MaxMind DB format where it lies. The `maxminddb` crate would need the whole file in the
//! memory of each instance.
//!
//! A file is a binary tree over an address's bits, then the records, and then its metadata.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::net::IpAddr;

use gatewright_sdk::prelude::*;

const METADATA_MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";
const LONGEST_METADATA: u64 = 128 << 10;
/// The zero bytes between the tree and the records.
const SEPARATOR: u64 = 16;

const POINTER: u8 = 1;
const TEXT: u8 = 2;
const MAP: u8 = 7;
const ARRAY: u8 = 11;
const BOOLEAN: u8 = 14;

pub(crate) struct Database {
    file: File,
    nodes: u64,
    /// The size of a node, which has two links.
    node_bytes: u64,
    has_ipv6: bool,
    ipv4_root: u64,
}

/// A value's type, its size, and where its content starts. A pointer's size is its target.
struct Field {
    kind: u8,
    size: u64,
    content: u64,
}

impl Database {
    pub(crate) fn open(file: File) -> Result<Self> {
        let length = file.metadata()?.len();
        let mut database = Self { file, nodes: 0, node_bytes: 0, has_ipv6: false, ipv4_root: 0 };
        let tail_start = length.saturating_sub(LONGEST_METADATA);
        let tail = database.bytes(tail_start, length - tail_start)?;
        let marker = tail.windows(METADATA_MARKER.len()).rposition(|it| it == METADATA_MARKER);
        let metadata =
            tail_start + (marker.context("it has no metadata")? + METADATA_MARKER.len()) as u64;
        let number = |key| {
            let field = database.find(metadata, metadata, &[key])?.context(key)?;
            database.number(field.content, field.size)
        };
        let (nodes, link_bits, version) =
            (number("node_count")?, number("record_size")?, number("ip_version")?);
        if ![24, 28, 32].contains(&link_bits) {
            return Err("its record size is unknown".into());
        }
        (database.nodes, database.node_bytes, database.has_ipv6) =
            (nodes, link_bits / 4, version == 6);
        if database.has_ipv6 {
            database.ipv4_root = database.descend(0, 0, 96)?;
        }
        Ok(database)
    }

    /// The text under these keys of the address's record.
    pub(crate) fn text(&self, address: IpAddr, keys: &[&str]) -> Result<Option<String>> {
        let link = match address.to_canonical() {
            IpAddr::V4(address) => self.descend(self.ipv4_root, address.to_bits().into(), 32)?,
            IpAddr::V6(address) if self.has_ipv6 => self.descend(0, address.to_bits(), 128)?,
            IpAddr::V6(_) => return Ok(None),
        };
        let Some(offset) = link.checked_sub(self.nodes + SEPARATOR) else { return Ok(None) };
        let records = self.nodes * self.node_bytes + SEPARATOR;
        let found = self.find(records, records + offset, keys)?.filter(|field| field.kind == TEXT);
        found
            .map(|field| Ok(String::from_utf8(self.bytes(field.content, field.size)?)?))
            .transpose()
    }

    /// Follows the last `count` of `bits` from a node, until they end or the tree does.
    fn descend(&self, mut link: u64, bits: u128, count: u32) -> Result<u64> {
        for place in (0..count).rev() {
            if link >= self.nodes {
                break;
            }
            let node = self.number(link * self.node_bytes, self.node_bytes)?;
            let width = self.node_bytes * 4;
            link = match (bits >> place & 1, width) {
                // The middle byte has the high bits of both links.
                (0, 28) => node >> 32 | (node >> 28 & 0xf) << 24,
                (0, _) => node >> width,
                _ => node & ((1 << width) - 1),
            };
        }
        Ok(link)
    }

    /// Follows `keys` through nested maps. Pointers count from `base`.
    fn find(&self, base: u64, at: u64, keys: &[&str]) -> Result<Option<Field>> {
        let resolved = |at| match self.field(at)? {
            Field { kind: POINTER, size, .. } => self.field(base + size),
            field => Ok(field),
        };
        let field = resolved(at)?;
        let Some((wanted, rest)) = keys.split_first() else { return Ok(Some(field)) };
        let mut next = field.content;
        for _ in 0..if field.kind == MAP { field.size } else { 0 } {
            let (key, value) = (resolved(next)?, self.end_of(next)?);
            if key.size == wanted.len() as u64
                && self.bytes(key.content, key.size)? == wanted.as_bytes()
            {
                return self.find(base, value, rest);
            }
            next = self.end_of(value)?;
        }
        Ok(None)
    }

    fn end_of(&self, at: u64) -> Result<u64> {
        let Field { kind, size, content } = self.field(at)?;
        match kind {
            POINTER | BOOLEAN => Ok(content),
            MAP => (0..2 * size).try_fold(content, |next, _| self.end_of(next)),
            ARRAY => (0..size).try_fold(content, |next, _| self.end_of(next)),
            _ => Ok(content + size),
        }
    }

    fn field(&self, at: u64) -> Result<Field> {
        let control = self.number(at, 1)?;
        let (kind, size, next) = ((control >> 5) as u8, control & 0x1f, at + 1);
        if kind == POINTER {
            let length = (size >> 3) + 1;
            let high = if length == 4 { 0 } else { (size & 7) << (8 * length) };
            let size =
                high + self.number(next, length)? + [0, 2048, 526_336, 0][length as usize - 1];
            return Ok(Field { kind, size, content: next + length });
        }
        let (kind, next) =
            if kind == 0 { ((self.number(next, 1)? + 7) as u8, next + 1) } else { (kind, next) };
        let length = size.saturating_sub(28);
        let size = [size, 29, 285, 65_821][length as usize] + self.number(next, length)?;
        Ok(Field { kind, size, content: next + length })
    }

    fn number(&self, at: u64, length: u64) -> Result<u64> {
        Ok(self.bytes(at, length)?.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn bytes(&self, at: u64, length: u64) -> Result<Vec<u8>> {
        let (mut file, mut bytes) = (&self.file, vec![0; usize::try_from(length)?]);
        file.seek(SeekFrom::Start(at))?;
        file.read_exact(&mut bytes)?;
        Ok(bytes)
    }
}
