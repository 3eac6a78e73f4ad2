//! The project's own objects: their fields, their constructors, and what Spring puts into them.

use std::cell::RefCell;
use std::rc::Rc;

use super::evaluate::Evaluator;
use super::library;
use super::syntax::{Annotation, Annotations, Expression, Method, Variable};
use super::value::{Instance, Scope, Value};
use crate::import::spring::remark::Place;
use crate::import::spring::setting::Setting;
use crate::import::spring::source::tree::relaxed;

const COLLECTIONS: [&str; 4] = ["List", "Set", "Collection", "String[]"];

impl<'a> Evaluator<'a> {
    pub(super) fn look_up(&self, name: &'a str, scope: &Scope<'a>) -> Value<'a> {
        if let Some((_, value)) = scope.locals.iter().rev().find(|local| local.0 == name) {
            return value.clone();
        }
        let own = scope.this.as_ref().and_then(|this| self.field(this, name));
        let mut outers = std::iter::successors(Some(scope.class), |it| self.classes[*it].outer);
        own.or_else(|| outers.find_map(|class| self.static_field(class, name))).unwrap_or_else(
            || {
                let place = &self.classes[scope.class].place;
                match self.importer_of(name, scope) {
                    Some(owner) => self.member(&Value::Name(owner.into()), name, scope, place),
                    None => Value::Name(name.into()),
                }
            },
        )
    }

    /// The class from which a static import brings this name.
    pub(super) fn importer_of(&self, name: &str, scope: &Scope<'a>) -> Option<&'a str> {
        let classes = self.classes;
        let imports = || classes[scope.class].static_imports.iter();
        let declares = |owner: &str| {
            self.class_named(owner, scope.class).is_some_and(|class| {
                self.field_of(class, name).is_some()
                    || classes[class].methods.iter().any(|method| method.name == name)
            })
        };
        let by_name = imports().find(|(_, member)| member == name);
        let found = by_name.or_else(|| imports().find(|it| it.1 == "*" && declares(&it.0)));
        found.map(|(owner, _)| owner.as_str())
    }

    /// `value.name`
    pub(super) fn member(
        &self,
        value: &Value<'a>,
        name: &str,
        scope: &Scope<'a>,
        place: &Place,
    ) -> Value<'a> {
        let found = match value {
            Value::Instance(instance) => self.field(instance, name),
            Value::Name(owner) => {
                let own = self.class_named(owner, scope.class);
                let own = own.and_then(|class| self.static_field(class, name));
                // Of `org.example.Type`, only the type's name is kept.
                let is_type =
                    name.starts_with(char::is_uppercase) && name.contains(char::is_lowercase);
                let written = if is_type { name.into() } else { format!("{owner}.{name}") };
                own.or_else(|| library::constant(owner, name)).or(Some(Value::Name(written)))
            }
            _ => None,
        };
        found.unwrap_or_else(|| self.unknown("", place))
    }

    pub(super) fn field_of(&self, class: usize, name: &str) -> Option<(usize, &'a Variable)> {
        let classes = self.classes;
        let find =
            |class: usize| Some((class, classes[class].fields.iter().find(|it| it.name == name)?));
        self.lineage(class).into_iter().find_map(find)
    }

    fn static_field(&self, class: usize, name: &str) -> Option<Value<'a>> {
        let (class, field) = self.field_of(class, name).filter(|(_, field)| field.is_static)?;
        let owner = &self.classes[class];
        Some(self.once((class, &field.name), || {
            let value = field.value.as_ref().map(|value| self.constant(value, class));
            let may_change = |value: &Value<'_>| match value {
                Value::List(_) | Value::Map(_) => owner.has_initializer,
                _ => false,
            };
            let is_assigned = !field.is_final && (owner.has_initializer || self.has_setter(class));
            let value = value.filter(|value| !is_assigned && !may_change(value));
            value.unwrap_or_else(|| self.unknown(&field.type_name, &owner.place))
        }))
    }

    /// Whether Spring calls one of the class's methods, which may assign to a static field.
    fn has_setter(&self, class: usize) -> bool {
        self.classes[class].methods.iter().any(|method| !method.annotations.0.is_empty())
    }

    pub(super) fn constant(&self, expression: &'a Expression, class: usize) -> Value<'a> {
        self.evaluate(expression, &mut Scope { class, this: None, locals: Vec::new() })
    }

    /// The texts or constants of an annotation's argument. None if one is not known.
    pub(super) fn words(
        &self,
        it: &'a Annotation,
        keys: &[&str],
        class: usize,
    ) -> Option<Vec<String>> {
        let value = it.argument(keys).map(|argument| self.constant(argument, class));
        value.iter().flat_map(Value::items).map(|item| item.word()).collect()
    }

    /// Each use of the value also brings up the doubt that making it did.
    pub(super) fn once(
        &self,
        key: (usize, &'a str),
        make: impl FnOnce() -> Value<'a>,
    ) -> Value<'a> {
        let known = self.singletons.borrow().get(&key).cloned();
        let (value, doubt) = known.unwrap_or_else(|| {
            // Whatever needs itself to be made gets this.
            let place = &self.classes[key.0].place;
            self.singletons.borrow_mut().insert(key, (self.unknown("", place), None));
            let made = self.watch(make);
            self.singletons.borrow_mut().insert(key, made.clone());
            made
        });
        doubt.inspect(|place| self.doubt(place));
        value
    }

    pub(super) fn field(&self, instance: &Rc<Instance<'a>>, name: &str) -> Option<Value<'a>> {
        let (class, field) = self.field_of(instance.class, name)?;
        if field.is_static {
            return self.static_field(class, name);
        }
        let known = instance.fields.borrow().iter().rev().find(|it| it.0 == name).cloned();
        let value = known.map(|(_, value)| value).unwrap_or_else(|| {
            let value = self.first_value(instance, class, field);
            instance.fields.borrow_mut().push((name.into(), value.clone()));
            value
        });
        if !field.annotations.has("Value") && !matches!(value, Value::Instance(_)) {
            instance.doubt.borrow().as_ref().inspect(|place| self.doubt(place));
        }
        Some(value)
    }

    fn first_value(&self, this: &Rc<Instance<'a>>, class: usize, field: &'a Variable) -> Value<'a> {
        let owner = &self.classes[this.class];
        let prefix = owner.annotations.get("ConfigurationProperties");
        let prefix = prefix.and_then(|it| self.words(it, &["value", "prefix"], this.class)?.pop());
        let bound = prefix.as_ref().map(|prefix| self.root.at(prefix).child(&field.name));
        if let Some(setting) = bound.filter(|setting| setting.is_set()) {
            return shaped(bind(setting), field);
        }
        match &field.value {
            Some(value) if !field.annotations.has("Value") => {
                let mut scope = Scope { class, this: Some(this.clone()), locals: Vec::new() };
                self.evaluate(value, &mut scope)
            }
            _ if this.is_bean && prefix.is_none() => self.inject(field, class),
            _ => self.unknown(&field.type_name, &owner.place),
        }
    }

    /// A getter or a setter that Lombok or a record provides.
    pub(super) fn accessor(
        &self,
        this: &Rc<Instance<'a>>,
        method: &str,
        arguments: &[Value<'a>],
    ) -> Option<Value<'a>> {
        let name = property_name(method);
        self.field_of(this.class, &name)?;
        match arguments {
            [] => self.field(this, &name),
            [value] => {
                this.fields.borrow_mut().push((name, value.clone()));
                Some(Value::Instance(this.clone()))
            }
            _ => None,
        }
    }

    pub(super) fn construct(
        &self,
        name: &str,
        arguments: Vec<Value<'a>>,
        scope: &Scope<'a>,
        place: &Place,
    ) -> Value<'a> {
        let Some(class) = self.class_named(name, scope.class) else {
            let known = library::construct(name, &arguments);
            return known.unwrap_or_else(|| self.note_call(None, ("new", name), arguments, place));
        };
        let constructor = self.overload(self.classes[class].constructors.iter(), &arguments);
        self.instantiate(class, constructor, arguments, false)
    }

    pub(super) fn instantiate(
        &self,
        class: usize,
        constructor: Option<&'a Method>,
        arguments: Vec<Value<'a>>,
        is_bean: bool,
    ) -> Value<'a> {
        let (fields, doubt) = (RefCell::default(), RefCell::default());
        let this = Rc::new(Instance { class, fields, is_bean, doubt });
        let classes = self.classes;
        let ((), doubt) = self.watch(|| {
            match constructor {
                Some(constructor) => drop(self.invoke(class, Some(&this), constructor, arguments)),
                // A record's, or Lombok's.
                None => {
                    let fields = classes[class].fields.iter().filter(|field| !field.is_static);
                    let is_all = fields.clone().count() == arguments.len();
                    let taken = fields.filter(|it| is_all || (it.is_final && it.value.is_none()));
                    this.fields.borrow_mut().extend(taken.map(|it| it.name.clone()).zip(arguments));
                }
            }
            for method in classes[class].methods.iter().filter(|_| is_bean) {
                let is_injected = method.annotations.has("Autowired");
                if let Some(annotation) = method.annotations.get("Value") {
                    let value = self.placeholder(annotation, class);
                    self.invoke(class, Some(&this), method, Vec::from_iter(value));
                } else if is_injected || method.annotations.has("PostConstruct") {
                    self.invoke(class, Some(&this), method, self.inject_all(method, class));
                }
            }
        });
        let initializer = classes[class].has_initializer.then(|| classes[class].place.clone());
        this.doubt.replace(doubt.or(initializer));
        Value::Instance(this)
    }

    pub(super) fn inject_all(&self, method: &'a Method, class: usize) -> Vec<Value<'a>> {
        method.parameters.iter().map(|parameter| self.inject(parameter, class)).collect()
    }

    /// What Spring gives a field or a parameter.
    fn inject(&self, variable: &'a Variable, class: usize) -> Value<'a> {
        let Variable { name, type_name, annotations, .. } = variable;
        let value = match annotations.get("Value") {
            Some(annotation) => self.placeholder(annotation, class).map(|it| shaped(it, variable)),
            None => {
                let qualifier = self.name_in(annotations, "Qualifier", class);
                self.bean_of_type(type_name, qualifier.as_deref().unwrap_or(name))
            }
        };
        value.unwrap_or_else(|| self.unknown(type_name, &self.classes[class].place))
    }

    pub(super) fn name_in(&self, all: &'a Annotations, name: &str, class: usize) -> Option<String> {
        self.words(all.get(name)?, &["value", "name"], class)?.into_iter().next()
    }

    fn placeholder(&self, annotation: &'a Annotation, class: usize) -> Option<Value<'a>> {
        let written = self.words(annotation, &["value"], class)?.pop()?;
        let place = &self.classes[class].place;
        // The one expression in common use.
        let split = written.strip_prefix("#{'").and_then(|it| it.strip_suffix("'.split(',')}"));
        let text = split.or(Some(&written).filter(|it| !it.contains("#{")).map(String::as_str))?;
        Setting { place, ..self.root }.resolve(text).map(Value::Text)
    }
}

/// `getOpenPaths` is for `openPaths`.
pub(super) fn property_name(method: &str) -> String {
    let after =
        |prefix| method.strip_prefix(prefix).filter(|it| it.starts_with(char::is_uppercase));
    decapitalized(["get", "set", "is"].into_iter().find_map(after).unwrap_or(method))
}

pub(super) fn decapitalized(name: &str) -> String {
    let mut chars = name.chars();
    chars.next().into_iter().flat_map(char::to_lowercase).chain(chars).collect()
}

/// A text with commas fills a collection.
fn shaped<'a>(value: Value<'a>, variable: &Variable) -> Value<'a> {
    match value {
        Value::Text(text) if COLLECTIONS.contains(&variable.type_name.as_str()) => {
            let items = text.split(',').map(str::trim).filter(|item| !item.is_empty());
            Value::list(items.map(|item| Value::Text(item.into())))
        }
        other => other,
    }
}

/// The properties below a key, as `@ConfigurationProperties` binds them.
fn bind<'a>(setting: Setting<'_>) -> Value<'a> {
    if let Some(text) = setting.exact_text() {
        return Value::Text(text.value);
    }
    let children = setting.children().into_iter();
    if setting.node.is_some_and(|node| node.is_list()) {
        return Value::list(children.map(bind));
    }
    Value::Map(Rc::new(RefCell::new(children.map(|it| (it.name().into(), bind(it))).collect())))
}

/// A getter on what `bind` made of a nested object.
pub(super) fn bound_property<'a>(
    entries: &[(String, Value<'a>)],
    getter: &str,
) -> Option<Value<'a>> {
    let name = relaxed(&property_name(getter));
    entries.iter().find(|(key, _)| relaxed(key) == name).map(|(_, value)| value.clone())
}
