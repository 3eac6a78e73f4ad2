//! The dashboard's files.

use super::operation::Topic;

pub(super) fn topic() -> Topic {
    Topic { name: "dashboard", operations: Vec::new(), schemas: Vec::new() }
}
