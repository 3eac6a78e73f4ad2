//! YAML, flattened to properties as Spring does it.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use anyhow::Result;
use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};

use super::tree::{MAX_DEPTH, Node, parts};
use super::{MAX_BYTES, MAX_VALUES, too_many_values};
use crate::config::file::fix_for_paste;
use crate::import::spring::remark::Place;

/// An alias shares its anchor's value, so that nothing grows before it is counted.
enum Yaml {
    Scalar(String),
    Sequence(Vec<(Place, Rc<Yaml>)>),
    Mapping(Vec<(String, Place, Rc<Yaml>)>),
}

struct Reading<'a> {
    parser: Parser<'a, StrInput<'a>>,
    text: &'a str,
    file: &'a Arc<Path>,
    /// Each value with the number of levels below it.
    anchors: HashMap<usize, (Rc<Yaml>, usize)>,
    /// The depth that the value being read reaches, through its aliases too.
    deepest: usize,
    values: usize,
    bytes: usize,
}

pub(super) fn read(text: &str, file: &Arc<Path>) -> Result<Vec<Node>> {
    let parser = Parser::new_from_str(text);
    let mut reading =
        Reading { parser, text, file, anchors: HashMap::new(), deepest: 0, values: 0, bytes: 0 };
    let mut documents = Vec::new();
    loop {
        match reading.next()? {
            (Event::StreamEnd, _) => return Ok(documents),
            (Event::StreamStart | Event::DocumentStart(_) | Event::DocumentEnd, _) => {}
            (event, place) => {
                let value = reading.value(event, &place, 0)?;
                let mut document = Node::new("", &place);
                match &*value {
                    Yaml::Scalar(text) if text.is_empty() => {}
                    Yaml::Mapping(_) => reading.flatten(&value, &mut document, &place, 0)?,
                    _ => return Err(place.error("expected keys with values, such as `spring:`")),
                }
                reading.count(&place, 0)?;
                documents.push(document);
            }
        }
    }
}

impl<'a> Reading<'a> {
    fn next(&mut self) -> Result<(Event<'a>, Place)> {
        let place = |line| Place { file: self.file.clone(), line };
        match self.parser.next_event() {
            Some(Ok((event, span))) => Ok((event, place(span.start.line()))),
            Some(Err(error)) => {
                let (line, cause) = (error.marker().line(), error.info());
                let fix = fix_for_paste(self.text, line);
                let fix = fix.unwrap_or("check the indentation and the quotes");
                Err(place(line).error(format!("this is not valid YAML: {cause}; {fix}")))
            }
            None => Ok((Event::StreamEnd, place(0))),
        }
    }

    fn value(&mut self, first: Event<'a>, place: &Place, depth: usize) -> Result<Rc<Yaml>> {
        check_depth(depth, place)?;
        self.count(place, 0)?;
        let earlier = std::mem::replace(&mut self.deepest, depth);
        let (value, anchor) = match first {
            Event::Scalar(text, ScalarStyle::Plain, anchor, None) => (plain(&text), anchor),
            Event::Scalar(text, _, anchor, _) => (Yaml::Scalar(text.into()), anchor),
            Event::SequenceStart(anchor, _) => (self.sequence(depth)?, anchor),
            Event::MappingStart(anchor, _) => (self.mapping(depth)?, anchor),
            Event::Alias(anchor) => {
                let anchored = self.anchors.get(&anchor).cloned();
                let (value, levels) =
                    anchored.ok_or_else(|| place.error("this alias is inside its own anchor"))?;
                // Freeing a long chain of aliases would overflow the stack.
                check_depth(depth + levels, place)?;
                self.deepest = earlier.max(depth + levels);
                return Ok(value);
            }
            _ => return Err(place.error("expected a value")),
        };
        let value = Rc::new(value);
        self.anchors.insert(anchor, (value.clone(), self.deepest - depth));
        self.deepest = earlier.max(self.deepest);
        Ok(value)
    }

    fn sequence(&mut self, depth: usize) -> Result<Yaml> {
        let mut items = Vec::new();
        loop {
            match self.next()? {
                (Event::SequenceEnd, _) => return Ok(Yaml::Sequence(items)),
                (event, place) => {
                    items.push((place.clone(), self.value(event, &place, depth + 1)?))
                }
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Yaml> {
        let (mut entries, mut merged, mut keys) = (Vec::new(), Vec::new(), HashSet::new());
        loop {
            let (key, place) = match self.next()? {
                (Event::MappingEnd, _) => break,
                (Event::Scalar(key, ..), place) => (key.into_owned(), place),
                // `[/**]:` without quotes is a list to YAML, and a bracketed key to Spring.
                (event, place) => {
                    (bracketed(&*self.value(event, &place, depth + 1)?, &place)?, place)
                }
            };
            let (event, at) = self.next()?;
            let value = self.value(event, &at, depth + 1)?;
            match &*value {
                Yaml::Sequence(items) if key == "<<" => {
                    merged.extend(items.iter().map(|(_, item)| item.clone()));
                }
                _ if key == "<<" => merged.push(value),
                _ if keys.insert(key.clone()) => entries.push((key, place, value)),
                _ => return Err(place.error(format!("the key {key:?} is repeated; join the two"))),
            }
        }
        for mapping in merged {
            let Yaml::Mapping(inherited) = &*mapping else { continue };
            for entry @ (key, place, _) in inherited {
                self.count(place, key.len())?;
                entries.extend(keys.insert(key.clone()).then(|| entry.clone()));
            }
        }
        Ok(Yaml::Mapping(entries))
    }

    fn flatten(&mut self, yaml: &Yaml, node: &mut Node, place: &Place, depth: usize) -> Result<()> {
        check_depth(depth, place)?;
        match yaml {
            Yaml::Scalar(text) => {
                self.count(place, text.len())?;
                (node.value, node.place) = (Some(text.clone()), place.clone());
            }
            Yaml::Sequence(items) if items.is_empty() => node.value = Some(String::new()),
            Yaml::Sequence(items) => {
                for (index, (place, item)) in items.iter().enumerate() {
                    self.count(place, 0)?;
                    self.flatten(item, node.make([&*index.to_string()], place)?, place, depth + 1)?;
                }
            }
            Yaml::Mapping(entries) => {
                for (key, place, value) in entries {
                    self.count(place, key.len())?;
                    let parts = parts(key);
                    let depth = depth + parts.len().max(1);
                    self.flatten(value, node.make(parts, place)?, place, depth)?;
                }
            }
        }
        Ok(())
    }

    fn count(&mut self, place: &Place, bytes: usize) -> Result<()> {
        self.values += 1;
        self.bytes += bytes;
        // A value is counted as it is parsed, and again with its key where it is used.
        match self.values > 3 * MAX_VALUES || self.bytes > 2 * MAX_BYTES {
            true => Err(too_many_values(place)),
            false => Ok(()),
        }
    }
}

fn check_depth(depth: usize, place: &Place) -> Result<()> {
    match depth > MAX_DEPTH {
        true => Err(place.error(format!("values are nested more than {MAX_DEPTH} deep"))),
        false => Ok(()),
    }
}

/// Spring reads YAML 1.1, in which more words are booleans.
fn plain(text: &str) -> Yaml {
    Yaml::Scalar(String::from(match text {
        "~" | "null" | "Null" | "NULL" => "",
        "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "True" | "TRUE" => "true",
        "no" | "No" | "NO" | "off" | "Off" | "OFF" | "False" | "FALSE" => "false",
        other => other,
    }))
}

fn bracketed(key: &Yaml, place: &Place) -> Result<String> {
    if let Yaml::Sequence(items) = key
        && let [(_, item)] = &items[..]
        && let Yaml::Scalar(text) = &**item
    {
        return Ok(format!("[{text}]"));
    }
    Err(place.error("a key must be text; put it in quotes"))
}
