//! A property's value, and Spring's ways of reading one.

use std::ops::Deref;
use std::path::Path;

use http::StatusCode;
use jiff::SignedDuration;
use toml::Value;

use super::remark::{Place, Remark, Translated};
use super::setting::Reader;
use super::source::tree::relaxed;
use super::variables::is_mark;

/// May hold the marks of [variables](super::variables).
#[derive(Clone)]
pub(super) struct Text<'a> {
    pub(super) value: String,
    pub(super) place: &'a Place,
    pub(super) reader: &'a Reader<'a>,
}

impl Deref for Text<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.value
    }
}

impl From<Text<'_>> for Value {
    fn from(text: Text<'_>) -> Self {
        text.value.into()
    }
}

impl Text<'_> {
    pub(super) fn with(&self, value: impl Into<String>) -> Self {
        Self { value: value.into(), place: self.place, reader: self.reader }
    }

    pub(super) fn refuse(&self, cause: impl std::fmt::Display) -> Remark {
        self.place.todo(cause)
    }

    pub(super) fn todo(&self, text: impl std::fmt::Display) {
        self.reader.remark(self.place.todo(text));
    }

    /// For a remark.
    pub(super) fn shown(&self) -> String {
        self.reader.variables.borrow().named(self)
    }

    pub(super) fn is_variable(&self) -> bool {
        self.chars().count() == 1 && self.contains(is_mark)
    }

    /// If this is one variable, says what kind of value it holds.
    pub(super) fn like(self, sample: &'static str) -> Self {
        if let Some(mark) = self.chars().next().filter(|&c| is_mark(c)) {
            self.reader.variables.borrow_mut().set_sample(mark, sample);
        }
        self
    }

    /// For a URL to which a path is added. A variable at its end loses the slash of its default.
    pub(super) fn without_last_slash(&self) -> String {
        let variables = &mut self.reader.variables.borrow_mut();
        let last = self.chars().last().and_then(|mark| Some((mark, variables.get(mark)?)));
        let trimmed = last.and_then(|(mark, it)| {
            Some((mark, it.name.clone(), it.default.as_ref()?.strip_suffix('/')?.to_owned()))
        });
        match trimmed {
            Some((mark, name, default)) => {
                self.replace(mark, &String::from_iter(variables.mark(&name, Some(default))))
            }
            None => self.trim_end_matches('/').into(),
        }
    }

    /// With each variable's default, if all have one.
    pub(super) fn by_default(&self) -> Option<String> {
        self.reader.variables.borrow().by_default(self)
    }

    /// For a value that decides what is written, and so cannot wait for the environment.
    pub(super) fn fixed(&self) -> Translated<String> {
        let marks = self.with(String::from_iter(self.chars().filter(|&c| is_mark(c))));
        if marks.is_empty() {
            return Ok(self.value.clone());
        }
        let cause = format!("{} cannot stay a variable here", marks.shown());
        let value = self.by_default();
        let value = value.ok_or_else(|| self.refuse(format!("{cause}; write its value")))?;
        self.todo(format!("{cause}, so its default is written"));
        Ok(value)
    }

    pub(super) fn split_at_commas(&self) -> Vec<Self> {
        let commas = |text: &str| text.matches(',').count();
        let hides_commas = self.by_default().is_some_and(|it| commas(&it) > commas(self));
        let text = if hides_commas { self.fixed().unwrap_or_default() } else { self.value.clone() };
        let parts = text.split(',').map(str::trim).filter(|part| !part.is_empty());
        parts.map(|part| self.with(part)).collect()
    }

    /// One of Java's constants, in the spelling that keys are compared in.
    pub(super) fn word(&self) -> Translated<String> {
        Ok(relaxed(self.fixed()?.trim()))
    }

    pub(super) fn flag(&self) -> Translated<bool> {
        match &*self.word()? {
            "true" | "on" | "yes" | "1" => Ok(true),
            "false" | "off" | "no" | "0" => Ok(false),
            _ => Err(self.refuse("expected true or false")),
        }
    }

    pub(super) fn number(&self) -> Translated<Value> {
        if self.is_variable() {
            return Ok(self.clone().into());
        }
        let text = self.fixed()?;
        let number = text.trim().parse::<f64>().ok().filter(|number| number.is_finite());
        number.map(shortest).ok_or_else(|| self.refuse("expected a number"))
    }

    /// A number, or a name such as `NOT_FOUND`.
    pub(super) fn status(&self) -> Translated<Value> {
        let word = self.word()?;
        let is_named = |status: &StatusCode| {
            let reason = status.canonical_reason().unwrap_or_default();
            relaxed(&reason.replace([' ', '\''], "")) == word
        };
        let mut known = (100..600).filter_map(|code| StatusCode::from_u16(code).ok());
        let code = match &*word {
            "movedtemporarily" => Some(302),
            "iamateapot" => Some(418),
            "requestentitytoolarge" | "payloadtoolarge" | "contenttoolarge" => Some(413),
            "unprocessableentity" | "unprocessablecontent" => Some(422),
            _ => word.parse().ok().or_else(|| known.find(is_named).map(|status| status.as_u16())),
        };
        code.map(|code| i64::from(code).into()).ok_or_else(|| self.refuse("expected a status"))
    }

    /// In milliseconds. A bare number is in `unit`.
    pub(super) fn milliseconds(&self, unit: &str) -> Translated<i64> {
        let text = self.fixed()?;
        parse_duration(&text, unit).ok_or_else(|| self.refuse("expected a duration, such as 5s"))
    }

    pub(super) fn duration(&self, unit: &str) -> Translated<Value> {
        if self.is_variable() {
            match self.by_default() {
                Some(default) if default.parse::<u64>().is_ok() => {
                    return Ok(format!("{}{unit}", self.value).into());
                }
                Some(default) if !default.starts_with(|c: char| c.is_ascii_digit()) => {}
                Some(_) => return Ok(self.clone().into()),
                None => {
                    self.todo(format!("{} must now have a unit, as in 5s", self.shown()));
                    return Ok(self.clone().like("1s").into());
                }
            }
        }
        match self.milliseconds(unit)? {
            ..=0 => Err(self.refuse("expected a duration above zero")),
            milliseconds => Ok(duration(milliseconds)),
        }
    }

    /// Spring's `KB` and `MB` are powers of 1,024.
    pub(super) fn size(&self) -> Translated<Value> {
        let text = self.fixed()?.trim().to_uppercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let unit = match unit {
            "" | "B" => Some("B"),
            "KB" => Some("KiB"),
            "MB" => Some("MiB"),
            "GB" => Some("GiB"),
            _ => None,
        };
        let size = number.trim().parse::<u64>().ok().zip(unit);
        let size = size.ok_or_else(|| self.refuse("expected a size, such as 5MB"))?;
        Ok(format!("{}{}", size.0, size.1).into())
    }

    /// A resource on the class path is taken to lie beside the file that names it.
    pub(super) fn file(&self) -> Value {
        match self.strip_prefix("classpath:") {
            Some(name) => {
                let folder = self.place.file.parent().unwrap_or(Path::new(""));
                folder.join(name.trim_start_matches('/')).to_string_lossy().into_owned().into()
            }
            None => self.trim_start_matches("file://").trim_start_matches("file:").into(),
        }
    }
}

pub(super) fn shortest(number: f64) -> Value {
    if number.fract() == 0.0 && number.abs() < 1e15 {
        (number as i64).into()
    } else {
        number.into()
    }
}

pub(super) fn duration(milliseconds: i64) -> Value {
    let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) = units.into_iter().find(|it| milliseconds % it.0 == 0).unwrap_or((1, "ms"));
    format!("{}{unit}", milliseconds / size).into()
}

fn parse_duration(text: &str, bare_unit: &str) -> Option<i64> {
    let text = text.trim().to_lowercase();
    if text.trim_start_matches(['-', '+']).starts_with('p') {
        return text.parse::<SignedDuration>().ok()?.as_millis().try_into().ok();
    }
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number: i64 = number.parse().ok()?;
    match if unit.is_empty() { bare_unit } else { unit } {
        "ns" => Some(number / 1_000_000),
        "us" => Some(number / 1000),
        "ms" => Some(number),
        "s" => number.checked_mul(1000),
        "m" => number.checked_mul(60_000),
        "h" => number.checked_mul(3_600_000),
        "d" => number.checked_mul(86_400_000),
        _ => None,
    }
}
