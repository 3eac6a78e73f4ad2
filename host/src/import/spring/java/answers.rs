//! The fixed answer of a controller's method or of a handler, as a `respond` table.

use toml::Table;

use super::Beans;
use super::syntax::Method;
use super::value::{Call, Value};
use crate::import::spring::output::{TableExt, table};
use crate::import::spring::remark::Place;
use crate::import::spring::text::shortest;

const MAX_NESTING: usize = 16;
const CLOCKS: [&str; 6] =
    ["Instant", "LocalDateTime", "OffsetDateTime", "ZonedDateTime", "System", "Date"];

impl<'a> Beans<'a> {
    /// None unless `handle` gives the same answer to every request, and does nothing else.
    pub(super) fn answer(
        &self,
        handle: impl FnOnce() -> Value<'a>,
        method: Option<(&'a Method, usize)>,
        place: &Place,
    ) -> Option<Table> {
        let ((value, has_effects), doubt) = self.code.watch(|| self.code.has_effects(handle));
        let mut answer = table!("status" => 200);
        if let Some((method, class)) = method {
            for annotation in &method.annotations.0 {
                let words = |keys: &[&str]| self.code.words(annotation, keys, class);
                if annotation.name == "ResponseStatus" {
                    answer.set("status", self.status(&words(&["value", "code"])?.pop()?)?);
                } else if let Some(kind) = words(&["produces"])?.into_iter().next() {
                    answer.set("headers", table!("Content-Type" => kind));
                }
            }
        }
        self.body(&value, &mut answer, place, 0)
            .filter(|()| doubt.is_none() && !has_effects)
            .map(|()| answer)
    }

    fn status(&self, word: &str) -> Option<toml::Value> {
        self.code.root.literal(word.trim_start_matches("SC_")).status().ok()
    }

    fn body(
        &self,
        value: &Value<'a>,
        answer: &mut Table,
        place: &Place,
        depth: usize,
    ) -> Option<()> {
        (depth < MAX_NESTING).then_some(())?;
        match value {
            Value::Null => {}
            Value::Text(text) if text.starts_with("classpath:") => {
                let file = self.project.resource(text.trim_start_matches("classpath:"))?;
                let (root, index) = (file.parent()?.to_str()?, file.file_name()?.to_str()?);
                *answer = table!("root" => root, "index" => index, "fallback" => index);
            }
            Value::Text(text) => answer.set("text", text.as_str()),
            Value::Call(_) => {
                let chain = self.code.chain(value);
                chain.iter().try_for_each(|call| self.build(call, answer, depth + 1))?;
            }
            other => answer.set("json", self.json(other, place, depth)?),
        }
        Some(())
    }

    /// One call of `ResponseEntity`'s, `ServerResponse`'s or `Mono`'s.
    fn build(&self, call: &Call<'a>, answer: &mut Table, depth: usize) -> Option<()> {
        let mut header = |name: String, value: String| {
            let headers = answer.entry("headers").or_insert_with(|| Table::new().into());
            headers.as_table_mut().map(|headers| headers.set(&name, value))
        };
        let (status, body) = match (call.name.as_str(), &call.arguments[..]) {
            ("contentType", [kind]) => return header("Content-Type".into(), kind.text()?),
            ("header", [name, value]) => return header(name.text()?, value.text()?),
            ("build" | "empty", []) => (None, None),
            ("just" | "fromValue" | "body" | "bodyValue" | "syncBody", [body, ..]) => {
                (None, Some(body))
            }
            ("ok", body) => (None, body.first()),
            ("status", [status]) | ("ResponseEntity", [status]) => (status.word(), None),
            ("ResponseEntity", [body, status]) => (Some(status.word()?), Some(body)),
            ("noContent" | "notFound" | "badRequest" | "accepted" | "internalServerError", []) => {
                (Some(call.name.clone()), None)
            }
            _ => return None,
        };
        if status.is_some() || call.name == "status" {
            answer.set("status", self.status(&status?)?);
        }
        body.map_or(Some(()), |body| self.body(body, answer, &call.place, depth))
    }

    fn json(&self, value: &Value<'a>, place: &Place, depth: usize) -> Option<toml::Value> {
        (depth < MAX_NESTING && self.code.charge(16, place)).then_some(())?;
        let entries = match value {
            Value::Text(text) => return Some(text.as_str().into()),
            Value::Flag(flag) => return Some((*flag).into()),
            Value::Number(number) => return Some(shortest(*number)),
            // Only a status has a number and a name, and it is mostly written as its `value()`.
            Value::Name(name) if name.starts_with("HttpStatus.") => {
                return self.status(&value.word()?);
            }
            Value::List(_) => {
                let items =
                    value.items().into_iter().map(|item| self.json(&item, place, depth + 1));
                return items.collect::<Option<Vec<_>>>().map(Into::into);
            }
            Value::Map(entries) => entries.borrow().clone(),
            Value::Instance(instance) => {
                let class = &self.code.classes[instance.class];
                let all = class.fields.iter().map(|it| &it.annotations).chain([&class.annotations]);
                let is_plain = all.flat_map(|it| &it.0).all(|it| !it.name.starts_with("Json"));
                let fields = class.fields.iter().filter(|field| !field.is_static);
                let fields =
                    fields.map(|it| Some((it.name.clone(), self.code.field(instance, &it.name)?)));
                fields.collect::<Option<_>>().filter(|_| is_plain && class.supertypes.is_empty())?
            }
            _ => return None,
        };
        let mut object = Table::new();
        for (key, value) in entries {
            let root = self.code.chain(&value).into_iter().next();
            if root.is_some_and(|it| CLOCKS.contains(&it.owner.as_str()) || it.name == "Date") {
                let text = format!("the answer is fixed, so its time in `{key}` is left out");
                self.code.root.reader.remark(place.note(text));
            } else {
                object.set(&key, self.json(&value, place, depth + 1)?);
            }
        }
        Some(object.into())
    }
}
