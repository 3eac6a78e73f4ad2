//! One parameter of an operation: finding it in a request, and undoing its style.

use serde_json::{Map, Value};

use crate::document::Node;
use crate::schemas::{Mismatch, SchemaId, Schemas, Wanted};
use crate::shape::{self, Reading, Shape};
use crate::{json, media_type};

/// Names and values, decoded.
pub(crate) type Pairs = [(String, String)];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Location {
    Path,
    Query,
    Header,
    Cookie,
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Simple,
    Label,
    Matrix,
    /// With what joins the items of a list that is not exploded.
    Form(char),
    DeepObject,
    Json,
}

pub(crate) struct Parameter {
    pub(crate) name: String,
    pub(crate) location: Location,
    is_required: bool,
    may_be_empty: bool,
    style: Style,
    is_exploded: bool,
    schema: Option<(SchemaId, Shape)>,
}

impl Location {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Path => "path",
            Self::Query => "query",
            Self::Header => "header",
            Self::Cookie => "cookie",
        }
    }
}

impl Parameter {
    /// None for a header that OpenAPI says to ignore.
    pub(crate) fn new(node: &Node, wanted: &mut Wanted) -> Result<Option<Self>, String> {
        let locations = [Location::Path, Location::Query, Location::Header, Location::Cookie];
        let location = locations.into_iter().find(|it| node.text("in") == Some(it.name()));
        let (Some(name), Some(location)) = (node.text("name"), location) else {
            let fix = "a `name`, and an `in` of path, query, header or cookie";
            return Err(format!("the parameter at #{} needs {fix}", node.pointer));
        };
        let ignored = ["accept", "content-type", "authorization"];
        if location == Location::Header && ignored.iter().any(|it| it.eq_ignore_ascii_case(name)) {
            return Ok(None);
        }
        let as_json = node.entries("content").into_iter().find(|(it, _)| media_type::is_json(it));
        let style = match (node.text("style"), location) {
            _ if as_json.is_some() => Style::Json,
            (Some("label"), Location::Path) => Style::Label,
            (Some("matrix"), Location::Path) => Style::Matrix,
            (_, Location::Path | Location::Header) => Style::Simple,
            (Some("deepObject"), _) => Style::DeepObject,
            (Some("spaceDelimited"), _) => Style::Form(' '),
            (Some("pipeDelimited"), _) => Style::Form('|'),
            _ => Style::Form(','),
        };
        let schema = as_json.map_or_else(|| node.get("schema"), |(_, media)| media.get("schema"));
        Ok(Some(Self {
            name: name.into(),
            location,
            // A path that matches has all of its parameters.
            is_required: node.is_set("required") && location != Location::Path,
            may_be_empty: node.is_set("allowEmptyValue"),
            is_exploded: node.value["explode"].as_bool().unwrap_or(style == Style::Form(',')),
            style,
            schema: schema.map(|schema| (wanted.add(&schema), Shape::of(&schema))),
        }))
    }

    /// `pairs` are those of the parameter's location.
    pub(crate) fn check(&self, pairs: &Pairs, schemas: &Schemas) -> Result<(), Mismatch> {
        let refuse = |why: &str| Mismatch { field: String::new(), why: why.into() };
        let texts = Vec::from_iter(values(pairs, &self.name));
        // A template may have one name in two places.
        if self.location == Location::Path && texts.len() > 1 {
            return pairs.chunks(1).try_for_each(|pair| self.check(pair, schemas));
        }
        if self.may_be_empty && texts == [""] {
            return Ok(());
        }
        let Some((schema, shape)) = &self.schema else {
            return if self.is_required && texts.is_empty() {
                Err(refuse("it is missing"))
            } else {
                Ok(())
            };
        };
        let mut first_mismatch = None;
        for reading in [Reading::Typed, Reading::Textual] {
            for value in self.read(shape, &texts, pairs, reading).map_err(refuse)? {
                match schemas.check(*schema, value) {
                    Ok(()) => return Ok(()),
                    Err(mismatch) => _ = first_mismatch.get_or_insert(mismatch),
                }
            }
        }
        // An exploded object need not have any of the properties that its schema names.
        let may_be_unseen = shape.is_object && self.is_exploded && self.style == Style::Form(',');
        match first_mismatch {
            Some(mismatch) => Err(mismatch),
            None if !self.is_required => Ok(()),
            None if may_be_unseen => schemas.check(*schema, Map::new().into()),
            None => Err(refuse("it is missing")),
        }
    }

    /// The values that the request may mean. There are none if it lacks the parameter.
    fn read(
        &self,
        shape: &Shape,
        texts: &[&str],
        pairs: &Pairs,
        reading: Reading,
    ) -> Result<Vec<Value>, &'static str> {
        let mut meanings = Vec::new();
        let is_spread = self.is_exploded && matches!(self.style, Style::Form(_));
        if self.style == Style::DeepObject && (shape.is_object || shape.is_array) {
            return Ok(Vec::from_iter(deep(Some(shape), &self.name, pairs, reading, 0)));
        }
        if is_spread && shape.is_object {
            let present = shape.properties.iter().filter_map(|(name, property)| {
                Some((name.clone(), repeated(Some(property), values(pairs, name), reading)?))
            });
            meanings
                .extend(Some(Map::from_iter(present)).filter(|it| !it.is_empty()).map(Value::from));
        }
        if is_spread && shape.is_array && !texts.is_empty() {
            meanings.push(shape.array(texts.iter().copied(), reading));
        }
        match (texts, self.style) {
            ([], _) => {}
            ([text], Style::Json) => {
                meanings.push(json::parse(text.as_bytes()).map_err(|_| "it is not JSON")?)
            }
            ([text], _) if is_spread && !meanings.is_empty() => {
                meanings.extend(shape.may_be_scalar().then(|| shape.scalar(text, reading)));
            }
            ([text], _) => meanings
                .extend(self.read_one(shape, text, reading).ok_or("it is not in its style")?),
            _ if is_spread && shape.is_array => {}
            // Backends disagree on which would count.
            _ => return Err("it is given more than once"),
        }
        Ok(meanings)
    }

    fn read_one(&self, shape: &Shape, text: &str, reading: Reading) -> Option<Vec<Value>> {
        let own_name = format!("{}=", self.name);
        let (text, separator) = match (self.style, self.is_exploded) {
            (Style::Label, true) => (text.strip_prefix('.')?, '.'),
            // The examples of OpenAPI 3.0 have dots here, and RFC 6570 commas.
            (Style::Label, false) => {
                (text.strip_prefix('.')?, if text.contains(',') { ',' } else { '.' })
            }
            (Style::Matrix, true) => (text.strip_prefix(';')?, ';'),
            (Style::Matrix, false) => {
                (text.strip_prefix(';')?.strip_prefix(&self.name)?.trim_start_matches('='), ',')
            }
            (Style::Form(separator), _) => (text, separator),
            _ => (text, ','),
        };
        let items = text.split(separator).filter(|_| !text.is_empty());
        let items = items.map(|it| if self.location == Location::Header { it.trim() } else { it });
        let unnamed = |item| match (self.style, self.is_exploded) {
            (Style::Matrix, true) if item == self.name => "",
            (Style::Matrix, true) => str::strip_prefix(item, &own_name).unwrap_or(item),
            _ => item,
        };
        let mut meanings = Vec::new();
        if shape.may_be_scalar() || shape.scalar(text, reading).is_null() {
            meanings.push(shape.scalar(unnamed(text), reading));
        }
        if shape.is_array {
            meanings.push(shape.array(items.clone().map(unnamed), reading));
        }
        if shape.is_object {
            let items = Vec::from_iter(items);
            // An item that does not fit the pattern is a name with an empty value.
            let fields: Vec<(&str, &str)> = match self.is_exploded {
                true => {
                    items.iter().map(|item| item.split_once('=').unwrap_or((item, ""))).collect()
                }
                false => {
                    items.chunks(2).map(|pair| (pair[0], *pair.get(1).unwrap_or(&""))).collect()
                }
            };
            let field = |(name, text): (&str, &str)| {
                (name.to_owned(), shape::read(shape.property(name), text, reading))
            };
            meanings.push(fields.into_iter().map(field).collect());
        }
        Some(meanings).filter(|it| !it.is_empty())
    }
}

fn values<'a>(pairs: &'a Pairs, name: &'a str) -> impl Iterator<Item = &'a str> {
    pairs.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.as_str())
}

/// A list if the shape is one, or if the name is repeated.
fn repeated<'a>(
    shape: Option<&Shape>,
    texts: impl Iterator<Item = &'a str>,
    reading: Reading,
) -> Option<Value> {
    let texts = Vec::from_iter(texts);
    match (&texts[..], shape) {
        ([], _) => None,
        (_, Some(shape)) if shape.is_array => Some(shape.array(texts.into_iter(), reading)),
        ([text], _) => Some(shape::read(shape, text, reading)),
        _ => Some(texts.into()),
    }
}

/// Reads `name[key]=value`, with deeper keys and with lists as `name[key][]` or `name[key][0]`.
fn deep(
    shape: Option<&Shape>,
    name: &str,
    pairs: &Pairs,
    reading: Reading,
    depth: usize,
) -> Option<Value> {
    const MAX_DEPTH: usize = 8;
    let inner = pairs.iter().filter_map(|(key, value)| {
        let (key, rest) = key.strip_prefix(name)?.strip_prefix('[')?.split_once(']')?;
        Some((key, (rest.to_owned(), value.clone())))
    });
    let mut groups = std::collections::BTreeMap::<&str, Vec<(String, String)>>::new();
    inner.for_each(|(key, pair)| groups.entry(key).or_default().push(pair));
    if groups.is_empty() || depth == MAX_DEPTH {
        return repeated(shape, values(pairs, name), reading);
    }
    if let Some(list) = shape.filter(|it| it.is_array) {
        let items =
            groups.values().flat_map(|group| match group.iter().all(|(rest, _)| rest.is_empty()) {
                true => Vec::from_iter(
                    group.iter().map(|(_, text)| shape::read(list.items(), text, reading)),
                ),
                false => Vec::from_iter(deep(list.items(), "", group, reading, depth + 1)),
            });
        return Some(items.collect());
    }
    let field = |(key, group): (&str, Vec<_>)| {
        let value = deep(shape.and_then(|it| it.property(key)), "", &group, reading, depth + 1);
        (key.to_owned(), value.unwrap_or_default())
    };
    Some(groups.into_iter().map(field).collect())
}
