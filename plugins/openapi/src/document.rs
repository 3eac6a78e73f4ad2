//! An OpenAPI document as JSON, and its references.

use percent_encoding::percent_decode_str;
use serde_json::Value;

const MAX_REFERENCE_CHAIN: usize = 32;

/// A part of the document, and the JSON pointer that leads to it.
#[derive(Clone)]
pub(crate) struct Node<'a> {
    root: &'a Value,
    pub(crate) value: &'a Value,
    pub(crate) pointer: String,
}

pub(crate) fn parse(text: &str) -> Result<Value, String> {
    let text = text.trim_start_matches('\u{feff}');
    let document: Value = match text.trim_start().starts_with('{') {
        true => serde_json::from_str(text).map_err(|cause| format!("not JSON: {cause}"))?,
        false => {
            let options = serde_saphyr::options! {
                // The gateway bounds the size of the text, and aliases keep their own limits.
                budget: serde_saphyr::budget! {
                    max_events: usize::MAX,
                    max_nodes: usize::MAX,
                    enforce_alias_anchor_ratio: false,
                },
                // As in YAML 1.2, where Norway's `NO` is a string.
                strict_booleans: true,
                with_snippet: false,
            };
            serde_saphyr::from_str_with_options(text, options)
                .map_err(|cause| format!("not YAML: {cause}"))?
        }
    };
    match version(&document).as_str() {
        "3.0" | "3.1" => Ok(document),
        _ if document.is_string() => {
            Err(r#"expected the document itself; to read a file, write "${file:openapi.yaml}""#
                .into())
        }
        _ if document.get("swagger").is_some() => {
            Err("this is Swagger 2.0; convert it to OpenAPI 3, for example with swagger2openapi"
                .into())
        }
        _ => Err("expected a document whose `openapi` is 3.0 or 3.1".into()),
    }
}

/// Such as `3.1`. YAML makes a number of that if it has no quotes.
pub(crate) fn version(document: &Value) -> String {
    let version = document["openapi"].to_string();
    Vec::from_iter(version.trim_matches('"').split('.').take(2)).join(".")
}

impl<'a> Node<'a> {
    pub(crate) fn root(root: &'a Value) -> Self {
        Self { root, value: root, pointer: String::new() }
    }

    pub(crate) fn at(&self, pointer: String) -> Option<Self> {
        Some(Self { root: self.root, value: self.root.pointer(&pointer)?, pointer })
    }

    pub(crate) fn get(&self, key: &str) -> Option<Self> {
        Some(self.child(key, self.value.get(key)?))
    }

    pub(crate) fn text(&self, key: &str) -> Option<&'a str> {
        self.value.get(key)?.as_str()
    }

    pub(crate) fn is_set(&self, key: &str) -> bool {
        self.value[key] == true
    }

    /// Of the object under `key`.
    pub(crate) fn entries(&self, key: &str) -> Vec<(&'a str, Self)> {
        let Some(parent) = self.get(key) else { return Vec::new() };
        let entries = parent.value.as_object().into_iter().flatten();
        entries.map(|(key, value)| (key.as_str(), parent.child(key, value))).collect()
    }

    /// Of the list under `key`.
    pub(crate) fn items(&self, key: &str) -> Vec<Self> {
        let Some(parent) = self.get(key) else { return Vec::new() };
        let items = parent.value.as_array().into_iter().flatten().enumerate();
        items.map(|(at, value)| parent.child(&at.to_string(), value)).collect()
    }

    /// What its `$ref` points to, if that is in the document.
    pub(crate) fn target(&self) -> Option<Self> {
        let pointer =
            percent_decode_str(self.text("$ref")?.strip_prefix('#')?).decode_utf8().ok()?;
        self.at(pointer.into())
    }

    /// Follows `$ref` to its end.
    pub(crate) fn resolved(mut self) -> Result<Self, String> {
        for _ in 0..MAX_REFERENCE_CHAIN {
            let Some(reference) = self.text("$ref") else { return Ok(self) };
            self = self.target().ok_or_else(|| unresolved(&self.pointer, reference))?;
        }
        Err(format!("the $ref at #{} leads in a circle", self.pointer))
    }

    fn child(&self, key: &str, value: &'a Value) -> Self {
        let key = key.replace('~', "~0").replace('/', "~1");
        Self { root: self.root, value, pointer: format!("{}/{key}", self.pointer) }
    }
}

pub(crate) fn unresolved(pointer: &str, reference: &str) -> String {
    match reference.starts_with('#') {
        true => format!("the $ref at #{pointer} leads nowhere: there is no {reference}"),
        false => format!(
            "the $ref at #{pointer} leads out of the document, and nothing is fetched; bundle the files into one"
        ),
    }
}
