//! Spring's placeholders, which become the gateway's variables. The environment is never read.
//!
//! In a resolved text each variable is one character of Unicode's private planes, its *mark*. So a
//! text can be split, trimmed and escaped without regard to what a variable's default holds.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::remark::{Place, Remark};
use super::source::tree::Node;

const FIRST_MARK: u32 = 0xF_0000;
const MAX_NESTING: usize = 16;
/// For one value: the bytes that are looked at, placeholders' own included.
const MAX_WORK: usize = 1 << 20;

#[derive(Default)]
pub(super) struct Variables {
    all: Vec<Variable>,
    marks: HashMap<(String, Option<String>), char>,
    names_without_default: HashSet<String>,
    /// For loading the output: a value of the right kind, by the variable's name.
    samples: HashMap<String, &'static str>,
    groups: BTreeSet<String>,
}

pub(super) struct Variable {
    /// The placeholder's own name, such as `orders.url`.
    written: String,
    /// Its spelling in the environment, such as `ORDERS_URL`.
    pub(super) name: String,
    pub(super) default: Option<String>,
}

struct Resolution<'a> {
    variables: &'a mut Variables,
    root: &'a Node,
    place: &'a Place,
    remarks: &'a mut Vec<Remark>,
    work: usize,
}

pub(super) fn is_mark(c: char) -> bool {
    u32::from(c) >= FIRST_MARK
}

impl Variables {
    /// Also gives the number of bytes that it looked at.
    pub(super) fn resolve(
        &mut self,
        text: &str,
        root: &Node,
        place: &Place,
        remarks: &mut Vec<Remark>,
    ) -> Result<(String, usize), &'static str> {
        let mut resolution = Resolution { variables: self, root, place, remarks, work: 0 };
        let resolved = resolution.text(text, 0).map(|resolved| (resolved, resolution.work));
        let cause = "the placeholders here refer to each other in a circle, or there are too many";
        resolved.ok_or(cause)
    }

    pub(super) fn get(&self, mark: char) -> Option<&Variable> {
        self.all.get(u32::from(mark).checked_sub(FIRST_MARK)? as usize)
    }

    /// The name of a placeholder that turns out to be a regex's group, and so is no variable.
    pub(super) fn reclaim(
        &mut self,
        mark: char,
        is_group: impl Fn(&str) -> bool,
    ) -> Option<String> {
        let variable = self.get(mark).filter(|it| it.default.is_none() && is_group(&it.written))?;
        let written = variable.written.clone();
        self.groups.insert(written.clone());
        Some(written)
    }

    pub(super) fn set_sample(&mut self, mark: char, sample: &'static str) {
        let name = self.get(mark).map(|variable| variable.name.clone());
        self.samples.extend(name.map(|name| (name, sample)));
    }

    /// What to load the output with. Only a variable without a default gets a value.
    pub(super) fn sample(&self, name: &str) -> Option<String> {
        let is_required = self.names_without_default.contains(name);
        is_required.then(|| self.samples.get(name).copied().unwrap_or("1").to_owned())
    }

    pub(super) fn required(&self) -> Vec<String> {
        let required =
            self.all.iter().filter(|it| it.default.is_none() && !self.groups.contains(&it.written));
        BTreeSet::from_iter(required.map(|variable| variable.name.clone())).into_iter().collect()
    }

    /// In gateway.toml's syntax.
    pub(super) fn written(&self, text: &str) -> String {
        self.replace(&text.replace("${", "$${"), |variable| match &variable.default {
            Some(default) => format!("${{{}:-{default}}}", variable.name),
            None => format!("${{{}}}", variable.name),
        })
    }

    /// Each variable by its name alone, for a remark: a default may be a secret.
    pub(super) fn named(&self, text: &str) -> String {
        self.replace(text, |variable| format!("${{{}}}", variable.name))
    }

    /// With each variable's default, if all have one.
    pub(super) fn by_default(&self, text: &str) -> Option<String> {
        let mut is_known = true;
        let text = self.replace(text, |variable| {
            is_known &= variable.default.is_some();
            variable.default.clone().unwrap_or_default()
        });
        is_known.then_some(text)
    }

    fn replace(&self, text: &str, mut by: impl FnMut(&Variable) -> String) -> String {
        let mut replaced = String::new();
        for c in text.chars() {
            match self.get(c) {
                Some(variable) => replaced.push_str(&by(variable)),
                None => replaced.push(c),
            }
        }
        replaced
    }

    pub(super) fn mark(&mut self, written: &str, default: Option<String>) -> Option<char> {
        let key = (written.to_owned(), default.clone());
        if let Some(mark) = self.marks.get(&key) {
            return Some(*mark);
        }
        let mark = char::from_u32(FIRST_MARK + u32::try_from(self.all.len()).ok()?)?;
        let mut name = written.replace('-', "").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        if written.contains(['.', '-']) {
            name.make_ascii_uppercase();
        }
        if !name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_') {
            name.insert(0, '_');
        }
        if default.is_none() {
            self.names_without_default.insert(name.clone());
        }
        self.all.push(Variable { written: written.into(), name, default });
        self.marks.insert(key, mark);
        Some(mark)
    }
}

impl Resolution<'_> {
    fn text(&mut self, text: &str, depth: usize) -> Option<String> {
        self.work += text.len() + 1;
        if depth > MAX_NESTING || self.work > MAX_WORK {
            return None;
        }
        let (mut resolved, mut rest) = (String::new(), text);
        while let Some((before, after)) = rest.split_once("${") {
            let Some((inside, after)) = up_to_closing_brace(after) else { break };
            match before.strip_suffix('\\') {
                Some(before) => resolved.extend([before, "${", inside, "}"]),
                None => resolved.extend([before, &self.placeholder(inside, depth)?]),
            }
            rest = after;
        }
        Some(resolved + rest)
    }

    fn placeholder(&mut self, inside: &str, depth: usize) -> Option<String> {
        let (name, default) =
            inside.split_once(':').map_or((inside, None), |it| (it.0, Some(it.1)));
        let name = name.trim();
        if let Some(Node { value: Some(value), was_read, .. }) = self.root.at(name) {
            was_read.set(true);
            return self.text(value, depth + 1);
        }
        if name.starts_with("random.") || name.contains("${") {
            let cause = format!("Spring works out ${{{name}}} as it starts; here it is a variable");
            self.remarks.push(self.place.todo(cause));
        }
        let Some(default) = default else {
            return self.variables.mark(name, None).map(String::from);
        };
        let mut default = Some(self.text(default, depth + 1)?);
        if let Some(nested) = default.take_if(|it| it.contains(is_mark)) {
            let cause =
                format!("the default of ${{{name}}} has a variable, which no longer counts");
            self.remarks.push(self.place.todo(cause));
            default = self.variables.by_default(&nested);
        }
        if let Some(literal) = default.take_if(|it| it.contains('}')) {
            let cause = format!("a default cannot hold a brace, so ${{{name}}} is now fixed at it");
            self.remarks.push(self.place.todo(cause));
            return Some(literal);
        }
        self.variables.mark(name, default).map(String::from)
    }
}

fn up_to_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut open = 1;
    text.split_once(|c| {
        open += i32::from(c == '{') - i32::from(c == '}');
        open == 0
    })
}
