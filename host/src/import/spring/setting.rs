//! A cursor into the properties. It notes what is read, and collects remarks.

use std::cell::{Cell, RefCell};

use super::remark::{Place, Remark, Translated};
use super::source::tree::Node;
use super::text::Text;
use super::variables::Variables;

/// The bytes that an import may look at. A placeholder, a default filter or a CORS policy is read
/// again for each use, so the size of the files does not bound this.
const MAX_WORK: usize = 64 << 20;
/// What a key counts for, however short it is.
const WORK_PER_KEY: usize = 32;

pub(super) struct Reader<'a> {
    tree: &'a Node,
    pub(super) variables: RefCell<Variables>,
    /// Those that no part of the output has taken yet.
    remarks: RefCell<Vec<Remark>>,
    /// Once there is one, values and lists read as empty, so that the import ends soon.
    failure: RefCell<Option<anyhow::Error>>,
    work: Cell<usize>,
}

/// A key, which may or may not be set.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub(super) node: Option<&'a Node>,
    /// Of the node, or else of the nearest one above it.
    pub(super) place: &'a Place,
    pub(super) reader: &'a Reader<'a>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(tree: &'a Node, remarks: Vec<Remark>) -> Self {
        let (variables, failure) = (RefCell::default(), RefCell::default());
        Self { tree, variables, remarks: remarks.into(), failure, work: Cell::new(0) }
    }

    pub(super) fn root(&'a self) -> Setting<'a> {
        Setting { node: Some(self.tree), place: &self.tree.place, reader: self }
    }

    pub(super) fn remark(&self, remark: Remark) {
        self.remarks.borrow_mut().push(remark);
    }

    pub(super) fn finish(&self) -> anyhow::Result<Variables> {
        self.failure.take().map_or_else(|| Ok(self.variables.take()), Err)
    }
}

impl<'a> Setting<'a> {
    pub(super) fn at(self, key: &str) -> Self {
        self.moved_to(self.node.and_then(|node| node.at(key)))
    }

    /// For a name that the user chose, which may hold dots.
    pub(super) fn child(self, name: &str) -> Self {
        self.moved_to(self.node.and_then(|node| node.child(name).or_else(|| node.at(name))))
    }

    /// A cursor into a tree that the importer has built.
    pub(super) fn over(self, tree: &'a Node) -> Self {
        self.moved_to(Some(tree).filter(|it| !it.children.is_empty()))
    }

    /// For remarks and entries that belong to a line with no property.
    pub(super) fn on(self, place: &'a Place) -> Self {
        Self { node: None, place, reader: self.reader }
    }

    fn moved_to(self, node: Option<&'a Node>) -> Self {
        Self { node, place: node.map_or(self.place, |node| &node.place), reader: self.reader }
    }

    /// Ends the import, with the first such error.
    pub(super) fn fail(self, cause: impl std::fmt::Display) {
        self.reader.failure.borrow_mut().get_or_insert_with(|| self.place.error(cause));
    }

    /// Counts `bytes` as looked at. False if the import has failed, by this or earlier.
    pub(super) fn charge_work(self, bytes: usize) -> bool {
        let work = &self.reader.work;
        work.set(work.get().saturating_add(bytes));
        if work.get() > MAX_WORK {
            self.fail(format_args!(
                "the files come to more than {} MiB, counting what routes share once for each; \
                 import fewer routes at a time",
                MAX_WORK >> 20
            ));
        }
        self.reader.failure.borrow().is_none()
    }

    /// This one if it is set, and else the other.
    pub(super) fn or(self, other: Self) -> Self {
        if self.is_set() { self } else { other }
    }

    pub(super) fn is_set(self) -> bool {
        self.node.is_some()
    }

    pub(super) fn name(self) -> &'a str {
        self.node.map_or("", |node| &node.name)
    }

    /// A list's items come in the order of their indexes.
    pub(super) fn children(self) -> Vec<Self> {
        let nodes = self.node.map_or(&[][..], |node| &node.children);
        if !self.charge_work(nodes.len() * WORK_PER_KEY) {
            return Vec::new();
        }
        let mut nodes = Vec::from_iter(nodes);
        if self.node.is_some_and(Node::is_list) {
            nodes.sort_by_key(|node| node.index());
        }
        nodes.into_iter().map(|node| self.moved_to(Some(node))).collect()
    }

    /// The value, even an empty one.
    pub(super) fn exact_text(self) -> Option<Text<'a>> {
        let node = self.node?;
        let written = node.value.as_ref()?;
        node.was_read.set(true);
        let value = match self.charge_work(WORK_PER_KEY) {
            true if node.is_literal => self.charge_work(written.len()).then(|| written.clone()),
            true => self.resolve(written),
            false => None,
        };
        Some(Text { value: value.unwrap_or_default(), place: self.place, reader: self.reader })
    }

    /// Replaces the placeholders in it.
    pub(super) fn resolve(self, written: &str) -> Option<String> {
        let Reader { tree, variables, remarks, .. } = self.reader;
        let resolved =
            variables.borrow_mut().resolve(written, tree, self.place, &mut remarks.borrow_mut());
        let (value, work) = resolved.map_err(|cause| self.fail(cause)).ok()?;
        self.charge_work(work).then_some(value)
    }

    pub(super) fn text(self) -> Option<Text<'a>> {
        let text = self.exact_text()?;
        Some(text.with(text.trim())).filter(|text| !text.is_empty())
    }

    /// A list, or one value with commas.
    pub(super) fn list(self) -> Vec<Text<'a>> {
        match self.text() {
            Some(text) => text.split_at_commas(),
            None => self.children().into_iter().filter_map(Self::text).collect(),
        }
    }

    /// The names below this key with their values, if there are any.
    pub(super) fn table(self) -> Option<toml::Table> {
        let entry = |child: Self| Some((child.name().to_owned(), child.text()?.into()));
        let table: toml::Table = self.children().into_iter().filter_map(entry).collect();
        Some(table).filter(|table| !table.is_empty())
    }

    /// A value that cannot be translated is reported, and then counts as not set.
    pub(super) fn read<T>(self, read: impl FnOnce(&Text<'a>) -> Translated<T>) -> Option<T> {
        read(&self.text()?).map_err(|remark| self.reader.remark(remark.about(self.name()))).ok()
    }

    pub(super) fn flag(self) -> Option<bool> {
        self.read(Text::flag)
    }

    /// Keeps this key, and all below it, from being reported as untranslated.
    pub(super) fn mark_read(self) {
        self.node.inspect(|node| node.was_read.set(true));
        self.children().into_iter().for_each(Self::mark_read);
    }

    /// For keys that need no counterpart.
    pub(super) fn mark_all_read(self, keys: &[&str]) {
        keys.iter().for_each(|key| self.at(key).mark_read());
    }

    pub(super) fn todo(self, text: impl std::fmt::Display) {
        self.reader.remark(self.place.todo(text));
    }

    pub(super) fn note(self, text: impl std::fmt::Display) {
        self.reader.remark(self.place.note(text));
    }

    /// All that were made since the last call, to be written beside what has just been translated.
    pub(super) fn take_remarks(self) -> Vec<Remark> {
        self.reader.remarks.take()
    }

    /// A variable for what only the user knows, named after `words`.
    pub(super) fn variable(self, words: &str, sample: &'static str) -> Text<'a> {
        let name = words.to_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let mark = self.reader.variables.borrow_mut().mark(&name, None);
        self.literal(&String::from_iter(mark)).like(sample)
    }

    /// A value that the files do not have, such as a default of Spring's.
    pub(super) fn literal(self, value: &str) -> Text<'a> {
        Text { value: value.into(), place: self.place, reader: self.reader }
    }
}
