//! The gateway's own API keys, under `/api/v1/keys`.

use super::operation::Topic;

pub(super) fn topic() -> Topic {
    Topic { name: "keys", operations: Vec::new(), schemas: Vec::new() }
}
