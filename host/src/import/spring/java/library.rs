//! The operators, and the few methods and constants of Java and Spring, whose results are worked out.

use std::cell::RefCell;
use std::rc::Rc;

use super::evaluate::Evaluator;
use super::objects::bound_property;
use super::value::{Shared, Value};
use crate::import::spring::remark::Place;
use crate::import::spring::setting::Setting;
use crate::import::spring::variables::is_mark;

const LIST_OWNERS: [&str; 7] =
    ["List", "Set", "Arrays", "Collections", "Stream", "EnumSet", "ImmutableList"];
const LIST_MAKERS: [&str; 10] = [
    "of",
    "asList",
    "stream",
    "copyOf",
    "singleton",
    "singletonList",
    "emptyList",
    "emptySet",
    "unmodifiableList",
    "unmodifiableSet",
];
const MEDIA_TYPES: [(&str, &str); 5] = [
    ("APPLICATION_JSON", "application/json"),
    ("APPLICATION_PROBLEM_JSON", "application/problem+json"),
    ("APPLICATION_XML", "application/xml"),
    ("TEXT_HTML", "text/html"),
    ("TEXT_PLAIN", "text/plain"),
];

pub(super) fn constant<'a>(owner: &str, name: &str) -> Option<Value<'a>> {
    Some(match (owner, name) {
        ("HttpHeaders", _) => {
            let word = |word: &str| {
                word.get(..1).unwrap_or("").to_owned()
                    + &word.to_lowercase().chars().skip(1).collect::<String>()
            };
            Value::Text(Vec::from_iter(name.split('_').map(word)).join("-"))
        }
        ("MediaType", _) => {
            let found = MEDIA_TYPES.iter().find(|it| it.0 == name.trim_end_matches("_VALUE"))?;
            Value::Text(found.1.into())
        }
        ("CorsConfiguration", "ALL") => Value::Text("*".into()),
        ("Boolean", "TRUE" | "FALSE") => Value::Flag(name == "TRUE"),
        ("Ordered", "HIGHEST_PRECEDENCE") | ("Integer", "MIN_VALUE") => {
            Value::Number(i32::MIN.into())
        }
        ("Ordered", "LOWEST_PRECEDENCE") | ("Integer", "MAX_VALUE") => {
            Value::Number(i32::MAX.into())
        }
        (_, "RESPONSE_TIMEOUT_ATTR") => Value::Text("response-timeout".into()),
        (_, "CONNECT_TIMEOUT_ATTR") => Value::Text("connect-timeout".into()),
        _ => return None,
    })
}

pub(super) fn construct<'a>(name: &str, arguments: &[Value<'a>]) -> Option<Value<'a>> {
    match (name.trim_start_matches("Linked"), arguments) {
        ("ArrayList" | "HashSet" | "List", [] | [Value::Number(_)]) => Some(Value::list([])),
        ("ArrayList" | "HashSet" | "List", [list @ Value::List(_)]) => {
            Some(Value::list(list.items()))
        }
        ("HashMap", [] | [Value::Number(_)]) => Some(Value::Map(Rc::default())),
        ("URI" | "URL" | "String", [text @ Value::Text(_)]) => Some(text.clone()),
        _ => None,
    }
}

/// Whether it is the same whatever the environment holds.
fn fixed(value: &Value<'_>) -> Option<String> {
    value.text().filter(|text| !text.contains(is_mark))
}

impl<'a> Evaluator<'a> {
    pub(super) fn operate(
        &self,
        operator: &str,
        operands: Vec<Value<'a>>,
        place: &Place,
    ) -> Value<'a> {
        let truths = || operands.iter().map(|it| self.truth(it)).collect::<Option<Vec<bool>>>();
        let known = match (operator, &operands[..]) {
            ("+", [Value::Number(a), Value::Number(b)]) => Some(Value::Number(a + b)),
            ("-", [Value::Number(a), Value::Number(b)]) => Some(Value::Number(a - b)),
            ("*", [Value::Number(a), Value::Number(b)]) => Some(Value::Number(a * b)),
            ("+", [a, b]) => a.text().zip(b.text()).and_then(|(a, b)| self.sized(a + &b, place)),
            ("!", _) => truths().map(|all| Value::Flag(!all[0])),
            // An operand that decides has ended the evaluation before.
            ("&&" | "||", _) => truths().map(|_| Value::Flag(operator == "&&")),
            ("==" | "!=", [Value::Null, other] | [other, Value::Null]) => {
                let is_there = match other {
                    Value::Null => Some(false),
                    Value::Call(_) | Value::Name(_) => self.assume_presence(),
                    _ => Some(true),
                };
                is_there.map(|is_there| Value::Flag(is_there == (operator == "!=")))
            }
            ("==" | "!=", [a, b]) => {
                fixed(a).zip(fixed(b)).map(|(a, b)| Value::Flag((a == b) == (operator == "==")))
            }
            _ => None,
        };
        known.unwrap_or_else(|| self.note_call(None, ("", operator), operands, place))
    }

    /// Texts can double at each step, so their bytes count as work.
    fn sized(&self, text: String, place: &Place) -> Option<Value<'a>> {
        self.charge(text.len() / 16, place).then_some(Value::Text(text))
    }

    fn assume_presence(&self) -> Option<bool> {
        let absences = self.absences.get()?;
        self.absences.set(Some(absences.saturating_sub(1)));
        Some(absences == 0)
    }

    /// None for a method that is not known, or whose arguments are not.
    pub(super) fn library(
        &self,
        receiver: &Value<'a>,
        name: &str,
        arguments: &[Value<'a>],
        place: &Place,
    ) -> Option<Value<'a>> {
        match receiver {
            Value::Name(owner) => self.static_method(owner, name, arguments, place),
            Value::Text(text) => self.text_method(text, name, arguments, place),
            Value::List(items) => self.list_method(items, name, arguments, place),
            Value::Map(entries) => self.map_method(entries, name, arguments, place),
            Value::Call(call) if call.owner == "Environment" && name.ends_with("Property") => {
                let mut texts = arguments.iter().filter_map(Value::text);
                let (key, default) = (texts.next()?, texts.next().map(|it| format!(":{it}")));
                let written = format!("${{{key}{}}}", default.unwrap_or_default());
                Setting { place, ..self.root }.resolve(&written).map(Value::Text)
            }
            Value::Call(_) if ["isEmpty", "isBlank"].contains(&name) => {
                self.absences.get().map(|_| Value::Flag(false))
            }
            _ => None,
        }
    }

    fn static_method(
        &self,
        owner: &str,
        name: &str,
        arguments: &[Value<'a>],
        place: &Place,
    ) -> Option<Value<'a>> {
        match (owner, name, arguments) {
            _ if LIST_OWNERS.contains(&owner) && LIST_MAKERS.contains(&name) => {
                // One argument of which nothing is known may be an array.
                let is_unknown = matches!(arguments, [Value::Call(call)] if call.name.is_empty());
                (!is_unknown).then(|| Value::list(arguments.iter().flat_map(Value::items)))
            }
            ("Map" | "Collections", "of" | "singletonMap", _) => {
                let entry = |pair: &[Value<'a>]| Some((pair[0].text()?, pair.get(1)?.clone()));
                let entries = arguments.chunks(2).map(entry).collect::<Option<_>>()?;
                Some(Value::Map(Rc::new(RefCell::new(entries))))
            }
            ("Objects", "requireNonNull", [value, ..])
            | ("URI", "create", [value])
            | ("HttpStatus" | "HttpStatusCode" | "HttpMethod" | "MediaType", "valueOf", [value])
            | ("String" | "Integer" | "Long", "valueOf" | "parseInt" | "parseLong", [value]) => {
                Some(value.clone())
            }
            ("String", "format", [Value::Text(format), rest @ ..]) => {
                self.text_method(format, "formatted", rest, place)
            }
            (
                "StringUtils",
                "hasText" | "hasLength" | "isNotBlank" | "isNotEmpty",
                [Value::Call(_)],
            ) => self.assume_presence().map(Value::Flag),
            ("Duration" | "DataSize", _, [amount]) => {
                let unit = match name.trim_start_matches("of") {
                    "Millis" => "ms",
                    "Seconds" => "s",
                    "Minutes" => "m",
                    "Hours" => "h",
                    "Days" => "d",
                    "Bytes" => "B",
                    "Kilobytes" => "KB",
                    "Megabytes" => "MB",
                    "Gigabytes" => "GB",
                    "parse" => "",
                    _ => return None,
                };
                Some(Value::Text(amount.text()? + unit))
            }
            ("ZonedDateTime", "parse", [text]) => Some(text.clone()),
            // Of a constant such as `HttpMethod.GET`.
            (_, "name", []) => Value::Name(owner.into()).word().map(Value::Text),
            (_, "value", []) if owner.starts_with("HttpStatus.") => Some(Value::Name(owner.into())),
            _ => None,
        }
    }

    fn text_method(
        &self,
        text: &str,
        name: &str,
        arguments: &[Value<'a>],
        place: &Place,
    ) -> Option<Value<'a>> {
        let texts = arguments.iter().map(Value::text).collect::<Option<Vec<String>>>()?;
        let is_fixed = !text.contains(is_mark) && !texts.iter().any(|it| it.contains(is_mark));
        let made = match (name, &texts[..]) {
            ("toString", []) => text.into(),
            ("trim" | "strip", []) => text.trim().into(),
            ("concat", [more]) => format!("{text}{more}"),
            ("formatted", _) => {
                let (mut parts, mut values) = (text.split('%'), texts.iter());
                let mut made = parts.next()?.to_owned();
                for part in parts {
                    made.extend([values.next()?, part.strip_prefix(['s', 'd'])?]);
                }
                made
            }
            // A variable's value is split when the import is read.
            ("split", [comma]) if comma == "," => {
                return Some(Value::list(text.split(',').map(|part| Value::Text(part.into()))));
            }
            _ if !is_fixed => return None,
            ("toLowerCase", []) => text.to_lowercase(),
            ("toUpperCase", []) => text.to_uppercase(),
            ("replace", [old, new]) if self.charge(text.len() * new.len() / 16, place) => {
                text.replace(old, new)
            }
            ("isEmpty", []) => return Some(Value::Flag(text.is_empty())),
            ("isBlank", []) => return Some(Value::Flag(text.trim().is_empty())),
            ("equals", [other]) => return Some(Value::Flag(text == other)),
            ("equalsIgnoreCase", [other]) => {
                return Some(Value::Flag(text.eq_ignore_ascii_case(other)));
            }
            _ => return None,
        };
        self.sized(made, place)
    }

    fn list_method(
        &self,
        list: &Shared<Value<'a>>,
        name: &str,
        arguments: &[Value<'a>],
        place: &Place,
    ) -> Option<Value<'a>> {
        self.charge(list.borrow().len(), place).then_some(())?;
        let items = list.borrow().clone();
        let each =
            |function| items.iter().map(move |it| self.apply(function, vec![it.clone()], place));
        Some(match (name, arguments) {
            ("stream" | "toList" | "toArray" | "collect", _) => Value::list(items),
            ("map" | "forEach", [function]) => Value::list(each(function)),
            ("add" | "addAll", [more]) => {
                list.borrow_mut().extend(Vec::from_iter(more.items()));
                Value::Flag(true)
            }
            ("isEmpty", []) => Value::Flag(items.is_empty()),
            ("get", [Value::Number(index)]) => items.get(*index as usize)?.clone(),
            _ => return None,
        })
    }

    fn map_method(
        &self,
        map: &Shared<(String, Value<'a>)>,
        name: &str,
        arguments: &[Value<'a>],
        place: &Place,
    ) -> Option<Value<'a>> {
        self.charge(map.borrow().len(), place).then_some(())?;
        let entries = map.borrow().clone();
        Some(match (name, arguments) {
            ("put", [key, value]) => {
                let key = key.text().or_else(|| self.in_doubt(place).text())?;
                map.borrow_mut().retain(|entry| entry.0 != key);
                map.borrow_mut().push((key, value.clone()));
                Value::Null
            }
            ("get", [key]) => entries.into_iter().find(|it| Some(&it.0) == key.text().as_ref())?.1,
            ("values", []) => Value::list(entries.into_iter().map(|(_, value)| value)),
            ("forEach", [function]) => Value::list(
                entries
                    .into_iter()
                    .map(|(key, value)| self.apply(function, vec![Value::Text(key), value], place)),
            ),
            (_, []) => bound_property(&entries, name)?,
            _ => return None,
        })
    }
}
