//! Reads a WebSocket's frames (RFC 6455 §5), and makes whole messages of them.
//!
//! Whatever a receiver could read differently is refused, so that nothing gets past the filters.

use std::io;

use bytes::Bytes;
use flate2::{Decompress, FlushDecompress, Status};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

use super::frames::{self, Close, Opcode};
use super::{Activity, Inspection};
use crate::exchange::memory::{self, Account, Charge};
use crate::exchange::websocket::Message;
use crate::exchange::{Failure, Kind, Side};

const LONGEST_CONTROL_PAYLOAD: u64 = 125;
/// What permessage-deflate leaves off the end of each message (RFC 7692 §7.2.1).
const DEFLATE_TAIL: [u8; 4] = [0, 0, 0xff, 0xff];
const INFLATE_STEP: usize = 16 << 10;
/// About what an inflater takes, with its window.
const INFLATER_BYTES: usize = 44 << 10;

pub(super) enum Received {
    Message(Message),
    /// A ping, a pong or a close frame.
    Control(Opcode, Vec<u8>),
}

pub(super) enum ReadError {
    Io(io::Error),
    Refused(Close),
}

pub(super) struct Reader<'a, R> {
    from: BufReader<R>,
    sender: Side,
    inspection: Inspection,
    activity: &'a Activity,
    account: Account,
    /// Made for the first compressed message. Later ones may refer to what it has seen.
    inflater: Option<(Decompress, Charge)>,
    partial: Option<Partial>,
}

/// A message whose last fragment has not arrived.
struct Partial {
    is_text: bool,
    is_compressed: bool,
    data: Vec<u8>,
    /// How much of a text is known to be UTF-8.
    checked: usize,
    charge: Charge,
}

struct Header {
    is_final: bool,
    is_compressed: bool,
    opcode: Opcode,
    length: u64,
    mask: [u8; 4],
}

impl From<io::Error> for ReadError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl<'a, R: AsyncRead + Unpin> Reader<'a, R> {
    pub(super) fn new(
        from: R,
        sender: Side,
        inspection: Inspection,
        activity: &'a Activity,
        account: Account,
    ) -> Self {
        let from = BufReader::new(from);
        Self { from, sender, inspection, activity, account, inflater: None, partial: None }
    }

    pub(super) async fn next(&mut self) -> Result<Received, ReadError> {
        loop {
            let header = self.header().await?;
            self.activity.note();
            let mut partial = match (header.opcode, self.partial.take()) {
                (Opcode::Close | Opcode::Ping | Opcode::Pong, partial) => {
                    self.partial = partial;
                    return self.control(&header).await;
                }
                (Opcode::Continuation, Some(partial)) if !header.is_compressed => partial,
                (Opcode::Text | Opcode::Binary, None) => Partial {
                    is_text: header.opcode == Opcode::Text,
                    is_compressed: header.is_compressed,
                    data: Vec::new(),
                    checked: 0,
                    charge: self.account.empty_charge(),
                },
                _ => return Err(self.malformed("a message's fragments are out of order")),
            };
            self.payload(&header, &mut partial).await?;
            if header.is_final {
                return self.finish(partial).map(Received::Message);
            }
            self.partial = Some(partial);
        }
    }

    /// Reads until the peer closes, so that it does not lose the close frame to a reset.
    pub(super) async fn discard_rest(&mut self) -> io::Result<()> {
        (self.partial, self.inflater) = (None, None);
        tokio::io::copy_buf(&mut self.from, &mut tokio::io::sink()).await.map(drop)
    }

    async fn header(&mut self) -> Result<Header, ReadError> {
        let [first, second] = self.from.read_u16().await?.to_be_bytes();
        let (is_compressed, is_masked) = (first & 0x40 != 0, second & 0x80 != 0);
        if first & 0x30 != 0 || (is_compressed && !self.inspection.has_deflate) {
            return Err(self.malformed("a frame uses an extension that filters cannot read"));
        }
        if is_masked != (self.sender == Side::Request) {
            return Err(self.malformed("only a client masks its frames, and it must"));
        }
        let opcode = Opcode::of(first & 0x0f)
            .ok_or_else(|| self.malformed("a frame has an unknown opcode"))?;
        let length = match second & 0x7f {
            126 => self.from.read_u16().await?.into(),
            127 => self.from.read_u64().await?,
            length => length.into(),
        };
        let mask = if is_masked { self.from.read_u32().await?.to_be_bytes() } else { [0; 4] };
        Ok(Header { is_final: first & 0x80 != 0, is_compressed, opcode, length, mask })
    }

    async fn control(&mut self, header: &Header) -> Result<Received, ReadError> {
        if !header.is_final || header.is_compressed || header.length > LONGEST_CONTROL_PAYLOAD {
            return Err(self.malformed("a control frame is fragmented, compressed or too long"));
        }
        let mut payload = vec![0; header.length as usize];
        self.from.read_exact(&mut payload).await?;
        frames::apply_mask(&mut payload, header.mask, 0);
        Ok(Received::Control(header.opcode, payload))
    }

    async fn payload(&mut self, header: &Header, partial: &mut Partial) -> Result<(), ReadError> {
        let room = self.inspection.limit - partial.data.len();
        if !partial.is_compressed && header.length > room as u64 {
            return Err(self.too_large());
        }
        let mut done = 0;
        while done < header.length {
            let arrived = self.from.fill_buf().await?;
            let mut piece =
                arrived[..(header.length - done).min(arrived.len() as u64) as usize].to_vec();
            if piece.is_empty() {
                return Err(ReadError::Io(io::ErrorKind::UnexpectedEof.into()));
            }
            self.from.consume(piece.len());
            self.activity.note();
            frames::apply_mask(&mut piece, header.mask, done);
            done += piece.len() as u64;
            self.append(&piece, partial)?;
        }
        Ok(())
    }

    fn append(&mut self, piece: &[u8], partial: &mut Partial) -> Result<(), ReadError> {
        if partial.is_compressed {
            self.inflate(piece, partial)?;
        } else {
            partial.reserve(piece.len())?;
            partial.data.extend_from_slice(piece);
        }
        if partial.is_text {
            partial.checked += match str::from_utf8(&partial.data[partial.checked..]) {
                Ok(text) => text.len(),
                Err(error) if error.error_len().is_none() => error.valid_up_to(),
                Err(_) => return Err(self.unreadable("a text message is not UTF-8")),
            };
        }
        Ok(())
    }

    fn inflate(&mut self, mut piece: &[u8], partial: &mut Partial) -> Result<(), ReadError> {
        loop {
            partial.reserve(INFLATE_STEP)?;
            let start = || (Decompress::new(false), self.account.charge(INFLATER_BYTES));
            let (inflater, _) = self.inflater.get_or_insert_with(start);
            let before = inflater.total_in();
            let status = inflater.decompress_vec(piece, &mut partial.data, FlushDecompress::Sync);
            piece = &piece[(inflater.total_in() - before) as usize..];
            match status {
                Ok(Status::StreamEnd) => inflater.reset(false),
                Ok(Status::Ok | Status::BufError) => {}
                Err(_) => return Err(self.unreadable("a message cannot be decompressed")),
            }
            if partial.data.len() > self.inspection.limit {
                return Err(self.too_large());
            }
            if piece.is_empty() && partial.data.len() < partial.data.capacity() {
                return Ok(());
            }
        }
    }

    fn finish(&mut self, mut partial: Partial) -> Result<Message, ReadError> {
        if partial.is_compressed {
            self.append(&DEFLATE_TAIL, &mut partial)?;
        }
        let Partial { is_text, data, checked, charge, .. } = partial;
        if is_text && checked < data.len() {
            return Err(self.unreadable("a text message ends inside a character"));
        }
        let data: Bytes = memory::with_guard(data, charge);
        Ok(Message { sender: self.sender, is_text, data })
    }

    fn malformed(&self, cause: &'static str) -> ReadError {
        self.refusal(frames::PROTOCOL_ERROR, Kind::BadRequest, cause.into())
    }

    fn unreadable(&self, cause: &'static str) -> ReadError {
        self.refusal(frames::INVALID_DATA, Kind::BadRequest, cause.into())
    }

    fn too_large(&self) -> ReadError {
        let cause =
            format!("a message is longer than {} bytes (limits.body)", self.inspection.limit);
        self.refusal(frames::TOO_LARGE, Kind::BodyTooLarge, cause)
    }

    fn refusal(&self, status: u16, of_client: Kind, cause: String) -> ReadError {
        let kind = if self.sender == Side::Request { of_client } else { Kind::BadResponse };
        ReadError::Refused(Close::failed(status, Failure::new(kind, cause)))
    }
}

impl Partial {
    fn reserve(&mut self, more: usize) -> Result<(), ReadError> {
        let wanted = self.data.len() + more;
        if wanted > self.data.capacity() {
            let capacity = wanted.max(self.data.capacity() * 3 / 2);
            let refused =
                |failure| ReadError::Refused(Close::failed(frames::TRY_AGAIN_LATER, failure));
            self.charge.resize(capacity).map_err(refused)?;
            self.data.reserve_exact(capacity - self.data.len());
        }
        Ok(())
    }
}
