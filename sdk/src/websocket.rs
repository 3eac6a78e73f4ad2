//! What [`on_message`](crate::Filter::on_message) is given, and what it decides.

/// A whole message, with its fragments joined and its compression undone. Pings, pongs and close frames
/// are no messages, and pass unseen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A text message.
    Text(String),
    /// A binary message.
    Binary(Vec<u8>),
}

/// What becomes of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Sends it on as it is.
    Pass,
    /// Sends this on in its place.
    Replace(Message),
    /// Sends nothing, and keeps the socket open.
    Drop,
    /// Closes the socket on both sides with a status, such as 1008 for "policy violation", and a reason
    /// of up to 123 bytes that both peers see.
    Close(u16, String),
}

impl Message {
    /// Its payload.
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Text(text) => text.as_bytes(),
            Self::Binary(data) => data,
        }
    }
}

impl From<&str> for Message {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<Vec<u8>> for Message {
    fn from(data: Vec<u8>) -> Self {
        Self::Binary(data)
    }
}
