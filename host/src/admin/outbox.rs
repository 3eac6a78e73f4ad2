//! The requests that are kept for later.

use super::operation::Topic;

pub(super) fn topic() -> Topic {
    Topic { name: "outbox", operations: Vec::new(), schemas: Vec::new() }
}
