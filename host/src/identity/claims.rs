//! A verified token's payload, addressed by JSON pointer (RFC 6901).

use std::time::Instant;

use serde_json::{Map, Value};

use super::binding::Binding;

#[derive(Debug)]
pub(crate) struct Claims {
    json: Box<str>,
    root: Node,
    /// Read once, since every request checks it.
    pub(super) binding: Binding,
    /// When the issuer was asked, if the claims come from introspection.
    pub(super) confirmed_at: Option<Instant>,
}

/// Unlike `serde_json::Value` this is small enough to cache by the ten thousand, and has every
/// scalar ready as text.
#[derive(Debug)]
enum Node {
    Null,
    String(Box<str>),
    NumberOrBoolean(Box<str>),
    Array(Box<[Node]>),
    Object(Box<[(Box<str>, Node)]>),
}

impl Claims {
    /// The inverse of `json`.
    pub(crate) fn parse(json: &str) -> Option<Self> {
        Some(Self::new(json.into(), serde_json::from_str(json).ok()?))
    }

    /// `members` is `json`, parsed. The parser's depth limit bounds the recursion here.
    pub(super) fn new(json: String, members: Map<String, Value>) -> Self {
        let binding = Binding::of(&members);
        let root = Node::from(Value::Object(members));
        Self { json: json.into(), root, binding, confirmed_at: None }
    }

    /// A string, number or boolean, as text.
    pub(crate) fn text(&self, pointer: &str) -> Option<&str> {
        match self.find(pointer)? {
            Node::String(text) | Node::NumberOrBoolean(text) => Some(text),
            _ => None,
        }
    }

    /// An array's strings, or a lone string as a list of one.
    pub(crate) fn strings(&self, pointer: &str) -> impl Iterator<Item = &str> + use<'_> {
        let nodes = match self.find(pointer) {
            Some(Node::Array(items)) => &**items,
            other => other.map_or(&[][..], std::slice::from_ref),
        };
        nodes.iter().filter_map(|node| match node {
            Node::String(text) => Some(&**text),
            _ => None,
        })
    }

    pub(crate) fn texts(&self, pointer: &str) -> Vec<String> {
        self.strings(pointer).map(String::from).collect()
    }

    /// The payload as the issuer wrote it.
    pub(crate) fn json(&self) -> &str {
        &self.json
    }

    /// Any claim, as JSON.
    pub(crate) fn json_at(&self, pointer: &str) -> Option<String> {
        match pointer {
            "" => Some(self.json().into()),
            _ => Some(self.find(pointer)?.to_value().to_string()),
        }
    }

    /// The memory that these claims take.
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>() + self.json.len() + self.root.heap_bytes()
    }

    fn find(&self, pointer: &str) -> Option<&Node> {
        // Split as bytes: `str::split` has a setup cost that does not pay off on short pointers.
        let mut steps = pointer.as_bytes().strip_prefix(b"/")?.split(|&byte| byte == b'/');
        steps.try_fold(&self.root, Node::child)
    }
}

impl Node {
    fn child(&self, step: &[u8]) -> Option<&Self> {
        match self {
            Self::Object(members) if step.contains(&b'~') => {
                members.iter().find(|(name, _)| spells(step, name)).map(|(_, node)| node)
            }
            Self::Object(members) => {
                // Compare the first byte first. Many claim names have three letters, so length
                // rules out few.
                let is_named = |name: &[u8]| name.first() == step.first() && name == step;
                members.iter().find(|(name, _)| is_named(name.as_bytes())).map(|(_, node)| node)
            }
            Self::Array(items) if !matches!(step, [b'0', _, ..] | [b'+', ..]) => {
                items.get(str::from_utf8(step).ok()?.parse::<usize>().ok()?)
            }
            _ => None,
        }
    }

    fn to_value(&self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::String(text) => Value::from(&**text),
            Self::NumberOrBoolean(text) => text.parse().unwrap_or_default(),
            Self::Array(items) => items.iter().map(Self::to_value).collect(),
            Self::Object(members) => {
                members.iter().map(|(name, v)| (&**name, v.to_value())).collect()
            }
        }
    }

    fn heap_bytes(&self) -> usize {
        let allocation = |bytes: usize| bytes.next_multiple_of(16);
        match self {
            Self::Null => 0,
            Self::String(text) | Self::NumberOrBoolean(text) => allocation(text.len()),
            Self::Array(items) => {
                size_of_val(&**items) + items.iter().map(Self::heap_bytes).sum::<usize>()
            }
            Self::Object(members) => {
                let inner = members.iter().map(|(name, v)| allocation(name.len()) + v.heap_bytes());
                size_of_val(&**members) + inner.sum::<usize>()
            }
        }
    }
}

impl From<Value> for Node {
    fn from(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::String(text) => Self::String(text.into()),
            Value::Bool(_) | Value::Number(_) => Self::NumberOrBoolean(value.to_string().into()),
            Value::Array(items) => Self::Array(items.into_iter().map(Self::from).collect()),
            Value::Object(members) => {
                Self::Object(members.into_iter().map(|(name, v)| (name.into(), v.into())).collect())
            }
        }
    }
}

/// Whether a pointer's step is `name` with `~` and `/` escaped.
fn spells(step: &[u8], name: &str) -> bool {
    let rest = name.bytes().try_fold(step, |rest, byte| match byte {
        b'~' => rest.strip_prefix(b"~0"),
        b'/' => rest.strip_prefix(b"~1"),
        _ => rest.strip_prefix(&[byte]),
    });
    rest.is_some_and(<[u8]>::is_empty)
}

#[cfg(test)]
mod tests {
    use super::*;

    const JSON: &str = r#"{"sub":"é\n", "exp":17, "ok":true, "nil":null, "":"blank",
        "realm_access":{"roles":["a",1,"b",["c"]]}, "https://x.test/r":"url", "~1":"tilde"}"#;

    fn claims() -> Claims {
        Claims::new(JSON.into(), serde_json::from_str(JSON).unwrap())
    }

    #[test]
    fn text_gives_scalars_by_pointer() {
        let claims = claims();
        for (pointer, text) in [
            ("/sub", "é\n"),
            ("/exp", "17"),
            ("/ok", "true"),
            ("/", "blank"),
            ("/realm_access/roles/0", "a"),
            ("/realm_access/roles/3/0", "c"),
            ("/https:~1~1x.test~1r", "url"),
            ("/~01", "tilde"),
        ] {
            assert_eq!(claims.text(pointer), Some(text), "{pointer}");
        }
        for pointer in ["", "sub", "/nil", "/realm_access", "/sub/0", "/~1", "/~"] {
            assert_eq!(claims.text(pointer), None, "{pointer}");
        }
        for index in ["01", "+1", "-", "", "4"] {
            assert_eq!(claims.text(&format!("/realm_access/roles/{index}")), None, "{index}");
        }
        assert_eq!(claims.json(), JSON);
    }

    #[test]
    fn texts_gives_only_strings() {
        let claims = claims();
        assert_eq!(claims.texts("/realm_access/roles"), ["a", "b"]);
        assert_eq!(claims.texts("/sub"), ["é\n"]);
        for pointer in ["/exp", "/realm_access", "/missing"] {
            assert!(claims.texts(pointer).is_empty(), "{pointer}");
        }
    }
}
