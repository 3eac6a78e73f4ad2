//! An operation's request body.

use gatewright_sdk::prelude::*;

use crate::document::Node;
use crate::refusal::Refusal;
use crate::schemas::{SchemaId, Schemas, Wanted};
use crate::{json, media_type};

/// What RFC 9110 takes a body without a type for.
const UNTYPED: &str = "application/octet-stream";

pub(crate) struct Body {
    is_required: bool,
    /// HTTP gives the body of a `GET` no meaning, and clients send `Content-Type` there without one.
    is_unusual: bool,
    /// The most specific range is first. Each has a schema if JSON is checked against one.
    ranges: Vec<(String, Option<SchemaId>)>,
}

impl Body {
    pub(crate) fn new(node: &Node, method: &Method, wanted: &mut Wanted) -> Self {
        let range = |(range, media): (&str, Node)| {
            let range = media_type::essence(range);
            // Under a wildcard, a string stands for the body's bytes.
            let is_for_json = |schema: &Node| {
                media_type::is_json(&range)
                    || range.contains('*') && schema.text("type") != Some("string")
            };
            let schema = media.get("schema").filter(is_for_json).map(|it| wanted.add(&it));
            (range, schema)
        };
        let mut ranges = Vec::from_iter(node.entries("content").into_iter().map(range));
        ranges
            .sort_by_key(|(range, _)| (range.matches('*').count(), std::cmp::Reverse(range.len())));
        let is_unusual = matches!(*method, Method::GET | Method::HEAD);
        Self { is_required: node.is_set("required") && !is_unusual, is_unusual, ranges }
    }

    /// It reads only a body that is JSON or has no type, which the gateway has buffered beforehand.
    pub(crate) fn check(&self, exchange: &Exchange, schemas: &Schemas) -> Result<(), Refusal> {
        let request = exchange.request();
        let types = request.header_values("content-type");
        let declared = match &types[..] {
            [] => None,
            [declared] => Some(declared.as_str()),
            _ => return Err(Refusal::invalid("header.content-type", "it is given more than once")),
        };
        let essence = media_type::essence(declared.unwrap_or(UNTYPED));
        let range = self.ranges.iter().find(|(range, _)| media_type::covers(range, &essence));
        let schema =
            range.and_then(|(_, schema)| *schema).filter(|_| media_type::is_json(&essence));
        let is_read = schema.is_some() || declared.is_none() && range.is_none();
        let bytes = is_read.then(|| request.body()).transpose()?;
        let is_empty = match &bytes {
            Some(bytes) => bytes.is_empty(),
            None => request.header("content-length").map_or(self.is_unusual, |it| it == "0"),
        };
        if is_empty {
            return if self.is_required {
                Err(Refusal::invalid("body", "it is missing"))
            } else {
                Ok(())
            };
        }
        let has_odd_charset = schema.is_some() && declared.is_some_and(media_type::has_odd_charset);
        if range.is_none() && !self.ranges.is_empty() || has_odd_charset {
            let ranges = Vec::from_iter(self.ranges.iter().map(|(range, _)| range.as_str()));
            return Err(Refusal::MediaType(ranges.join(", ")));
        }
        let Some((schema, bytes)) = schema.zip(bytes) else { return Ok(()) };
        let malformed = |cause| Refusal::invalid("body", format!("it is not JSON: {cause}"));
        let value = json::parse(&bytes).map_err(malformed)?;
        schemas
            .check(schema, value)
            .map_err(|it| Refusal::invalid(format!("body{}", it.field), it.why))
    }
}
