//! What the filter can be told to do.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Script {
    pub request: Hook,
    pub response: Hook,
    pub complete: Vec<Step>,
}

/// A step that fails is recorded, and the hook goes on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Hook {
    pub steps: Vec<Step>,
    pub ending: Ending,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub enum Ending {
    #[default]
    Proceed,
    Reply {
        status: u16,
        headers: Vec<(String, Text)>,
        body: Text,
    },
    /// With the kind of error that has this number, from 0 to 5.
    Fail(usize),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Step {
    SetMethod(String),
    SetAuthority(String),
    SetPath(String),
    SetQuery(Option<String>),
    SetStatus(u16),
    SetUpstream(String),
    Header(Half, String),
    SetHeader(Half, String, Text),
    AppendHeader(Half, String, Text),
    RemoveHeader(Half, String),
    /// Appends this value to one header until the host refuses, and removes the header again.
    FillHeaders(Half, Text),
    Body(Half),
    SetBody(Half, Text),
    StreamBody(Half, Streaming),
    SetAttribute(String, Text),
    Send {
        upstream: String,
        method: String,
        target: String,
        header: (String, Text),
        body: Text,
        timeout_ms: Option<u64>,
    },
}

/// The SDK's `Side`, which serde does not know.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Half {
    Request,
    Response,
}

/// What `on_body` does.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Streaming {
    /// Writes each byte twice, and leaves the attribute `streamed`.
    Double,
    /// Writes a text of its own, and reads nothing.
    Replace,
    /// Copies what it can, and hides a failure to read.
    IgnoreErrors,
    /// Fails at once, as [`Ending::Fail`] does.
    Fail(usize),
    /// Copies the body, and then fails.
    FailAtEnd(usize),
    /// Calls the upstream `silent`.
    Wait,
}

/// Bytes, in a form that keeps the script short.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Text {
    Bytes(Vec<u8>),
    /// So many times `x`.
    Filler(usize),
}

impl Text {
    pub fn bytes(&self) -> Vec<u8> {
        match self {
            Self::Bytes(bytes) => bytes.clone(),
            Self::Filler(length) => vec![b'x'; *length],
        }
    }
}
