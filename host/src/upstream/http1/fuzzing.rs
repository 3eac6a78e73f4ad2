//! Reads responses from memory, as a connection would, for the fuzz target.

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};

use super::body::Step;
use super::head::Head;

#[derive(Debug, PartialEq)]
pub(crate) struct Message {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
    trailers: Option<HeaderMap>,
}

/// The whole responses in `input`, which arrives in reads of `size` bytes.
pub(crate) fn read_all(input: &[u8], size: usize) -> Vec<Message> {
    let (mut reads, mut unread) = (input.chunks(size), Bytes::new());
    let mut read_more =
        |unread: &mut Bytes| reads.next().map(|it| *unread = [unread, it].concat().into());
    let read_one = || {
        let Head { status, headers, mut decoder, .. } = loop {
            match Head::parse(&mut unread, &Method::GET).ok()? {
                Some(head) => break head,
                None => read_more(&mut unread)?,
            }
        };
        let mut message = Message { status, headers, body: Vec::new(), trailers: None };
        loop {
            match decoder.step(&mut unread).ok()? {
                Step::Frame(frame) => match frame.into_data() {
                    Ok(data) => message.body.extend(data),
                    Err(frame) => message.trailers = frame.into_trailers().ok(),
                },
                Step::More => read_more(&mut unread).or_else(|| decoder.close().ok())?,
                Step::End => return Some(message),
            }
        }
    };
    std::iter::from_fn(read_one).collect()
}
