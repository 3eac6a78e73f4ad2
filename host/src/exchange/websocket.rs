//! A WebSocket message on its way through the filters.

use bytes::Bytes;

use super::Side;

pub(crate) struct Message {
    /// `Side::Request` is the client.
    pub(crate) sender: Side,
    /// If so, `data` is UTF-8.
    pub(crate) is_text: bool,
    pub(crate) data: Bytes,
}

/// What the filters have made of a message so far.
pub(crate) enum Fate {
    Passing(Message),
    Dropped,
    /// With the status and the reason of the close frame.
    Closing(u16, String),
}
