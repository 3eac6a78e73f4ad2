//! Follows Java code without running it. The project's own constants and methods are worked out.
//! A call to anything else is only noted, so that a builder becomes the list of its calls.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;

use super::beans::Bean;
use super::syntax::{Class, Expression, Link, Method, Statement};
use super::value::{Call, Function, Instance, Scope, Value};
use crate::import::spring::remark::Place;
use crate::import::spring::setting::Setting;

const MAX_STEPS: usize = 2_000_000;
const MAX_DEPTH: usize = 160;
const LOGGERS: [&str; 4] = ["log", "logger", "system.out", "system.err"];

pub(super) struct Evaluator<'a> {
    pub(super) classes: &'a [Class],
    pub(super) root: Setting<'a>,
    pub(super) profiles: &'a [String],
    pub(super) beans: OnceCell<Vec<Bean<'a>>>,
    /// The values of beans and of static fields, by their class and a name.
    pub(super) singletons: RefCell<HashMap<(usize, &'a str), Made<'a>>>,
    by_name: HashMap<&'a str, Vec<usize>>,
    calls: RefCell<Vec<Rc<Call<'a>>>>,
    /// For the root of each chain, the numbers of all the calls that come from it.
    logs: RefCell<HashMap<usize, Vec<usize>>>,
    /// Where the code first did something whose effect is not known.
    doubt: RefCell<Option<Place>>,
    /// If set, tests for a value's presence are decided: so many fail, and the rest succeed.
    pub(super) absences: Cell<Option<usize>>,
    steps: Cell<usize>,
    depth: Cell<usize>,
}

/// A value, and the doubt that arose while it was made.
pub(super) type Made<'a> = (Value<'a>, Option<Place>);

impl<'a> Evaluator<'a> {
    pub(super) fn new(classes: &'a [Class], root: Setting<'a>, profiles: &'a [String]) -> Self {
        let mut by_name: HashMap<&str, Vec<usize>> = HashMap::new();
        for (index, class) in classes.iter().enumerate() {
            by_name.entry(&class.name).or_default().push(index);
        }
        let evaluator = Self {
            beans: OnceCell::new(),
            classes,
            root,
            profiles,
            by_name,
            singletons: RefCell::default(),
            calls: RefCell::default(),
            logs: RefCell::default(),
            doubt: RefCell::default(),
            absences: Cell::default(),
            steps: Cell::default(),
            depth: Cell::default(),
        };
        evaluator.beans.get_or_init(|| evaluator.find_beans());
        evaluator
    }

    /// The project's class of this name, as the code of the class `from` means it.
    pub(super) fn class_named(&self, name: &str, from: usize) -> Option<usize> {
        let from = &self.classes[from];
        let distance = |index: &usize| {
            let class = &self.classes[*index];
            (class.place.file != from.place.file, class.package != from.package)
        };
        self.by_name.get(name)?.iter().copied().min_by_key(distance)
    }

    /// The class, and then its supertypes within the project.
    pub(super) fn lineage(&self, class: usize) -> Vec<usize> {
        let (mut all, mut next) = (vec![class], 0);
        while let Some(&class) = all.get(next).filter(|_| next < MAX_DEPTH) {
            let above = self.classes[class].supertypes.iter();
            let above = above.filter_map(|name| self.class_named(name, class));
            all.extend(Vec::from_iter(above.filter(|index| !all.contains(index))));
            next += 1;
        }
        all
    }

    pub(super) fn doubt(&self, place: &Place) {
        self.doubt.borrow_mut().get_or_insert_with(|| place.clone());
    }

    /// Also gives the place of the first doubt in `work`, which no outer caller then sees.
    pub(super) fn watch<T>(&self, work: impl FnOnce() -> T) -> (T, Option<Place>) {
        let earlier = self.doubt.take();
        (work(), self.doubt.replace(earlier))
    }

    /// False once the import has failed for too much work.
    pub(super) fn charge(&self, steps: usize, place: &Place) -> bool {
        self.steps.set(self.steps.get().saturating_add(steps));
        let is_within = self.steps.get() <= MAX_STEPS;
        if !is_within {
            Setting { place, ..self.root }.fail(format_args!(
                "following the Java takes over {MAX_STEPS} steps; import a copy without this code"
            ));
        }
        is_within
    }

    pub(super) fn note_call(
        &self,
        on: Option<&Call<'a>>,
        (owner, name): (&str, &str),
        arguments: Vec<Value<'a>>,
        place: &Place,
    ) -> Value<'a> {
        let mut calls = self.calls.borrow_mut();
        for passed in arguments.iter().filter_map(Value::call) {
            calls[passed.root].is_passed_on.set(true);
        }
        let number = calls.len();
        let root = on.map_or(number, |receiver| receiver.root);
        let call = Rc::new(Call {
            number,
            on: on.map(|receiver| receiver.number),
            root,
            owner: owner.into(),
            name: name.into(),
            arguments,
            place: place.clone(),
            is_passed_on: Cell::new(false),
            is_doubt: Cell::new(false),
        });
        calls.push(call.clone());
        self.logs.borrow_mut().entry(root).or_default().push(number);
        Value::Call(call)
    }

    /// An object of which nothing is known but, perhaps, its type.
    pub(super) fn unknown(&self, type_name: &str, place: &Place) -> Value<'a> {
        self.note_call(None, (type_name, ""), Vec::new(), place)
    }

    /// Whether `work` tells an object from outside the project to do more than give a value.
    pub(super) fn has_effects<T>(&self, work: impl FnOnce() -> T) -> (T, bool) {
        let first = self.calls.borrow().len();
        let made = work();
        let calls = self.calls.borrow();
        let reads = |name: &str| {
            ["get", "is", "attribute", "path", "header", "uri"]
                .iter()
                .any(|it| name.starts_with(it))
        };
        let acts = |call: &Rc<Call<'a>>| {
            call.on.is_some() && calls[call.root].name.is_empty() && !reads(&call.name)
        };
        (made, calls[first..].iter().any(acts))
    }

    /// The calls that led to this value, in order. That is what an immutable object is made of.
    pub(super) fn chain(&self, value: &Value<'a>) -> Vec<Rc<Call<'a>>> {
        let calls = self.calls.borrow();
        let receiver = |call: &Rc<Call<'a>>| Some(calls[call.on?].clone());
        let mut chain = Vec::from_iter(std::iter::successors(value.call().cloned(), receiver));
        chain.reverse();
        chain
    }

    /// Every call that comes from the value's root, in order. That is what a builder is told.
    pub(super) fn log(&self, value: &Value<'a>) -> Vec<Rc<Call<'a>>> {
        let (calls, logs) = (self.calls.borrow(), self.logs.borrow());
        let numbers = value.call().and_then(|call| logs.get(&call.root));
        numbers.into_iter().flatten().map(|number| calls[*number].clone()).collect()
    }

    /// What a lambda or a method reference tells the builder that it is given.
    pub(super) fn configure(&self, function: &Value<'a>, place: &Place) -> Vec<Rc<Call<'a>>> {
        if function.call().is_some_and(|call| call.name == "withDefaults") {
            return Vec::new();
        }
        let builder = self.unknown("", place);
        self.apply(function, vec![builder.clone()], place);
        let mut log = self.log(&builder);
        if log.remove(0).is_passed_on.get() {
            self.doubt(place);
        }
        log
    }

    /// Every call that the value is made of, or that its functions may make.
    pub(super) fn explore(&self, value: &Value<'a>, methods: &[&str]) -> Vec<Rc<Call<'a>>> {
        let (mut found, mut waiting) = (Vec::<Rc<Call<'a>>>::new(), vec![value.clone()]);
        let (mut seen, mut next) = (std::collections::HashSet::new(), self.calls.borrow().len());
        let place = self.root.place;
        while let Some(value) = waiting.pop().filter(|_| self.charge(1, place)) {
            let parameters = || vec![self.unknown("", place), self.unknown("", place)];
            match &value {
                Value::Call(call) if seen.insert(call.root) => {
                    let log = self.log(&value);
                    waiting.extend(log.iter().flat_map(|call| call.arguments.clone()));
                    found.extend(log);
                }
                Value::Function(function) if seen.insert(Rc::as_ptr(function) as usize) => {
                    waiting.push(self.apply(&value, parameters(), place));
                }
                Value::Instance(instance) if seen.insert(Rc::as_ptr(instance) as usize) => {
                    let own = self.lineage(instance.class).into_iter();
                    for class in own {
                        let all = self.classes[class].methods.iter();
                        for method in all.filter(|it| methods.contains(&it.name.as_str())) {
                            waiting.push(self.invoke(class, Some(instance), method, parameters()));
                        }
                    }
                }
                Value::List(items) if seen.insert(Rc::as_ptr(items) as usize) => {
                    waiting.extend(value.items());
                }
                _ => {}
            }
            let calls = self.calls.borrow();
            waiting.extend(calls[next..].iter().cloned().map(Value::Call));
            next = calls.len();
        }
        // A chain may have grown since it was first seen.
        let roots = found.iter().filter(|call| call.on.is_none());
        roots.flat_map(|root| self.log(&Value::Call(root.clone()))).collect()
    }

    /// Calls a lambda, a method reference, or an object of a class with one method to call.
    pub(super) fn apply(
        &self,
        function: &Value<'a>,
        mut arguments: Vec<Value<'a>>,
        place: &Place,
    ) -> Value<'a> {
        match function {
            Value::Function(function) => match &**function {
                Function::Lambda { parameters, body, scope, .. } => {
                    let mut scope = scope.clone();
                    scope.locals.extend(parameters.iter().copied().zip(arguments));
                    self.run(body, &mut scope).unwrap_or(Value::Null)
                }
                Function::Reference { owner: Value::Name(owner), name: "new", scope, place } => {
                    arguments.truncate(1);
                    self.construct(owner, arguments, scope, place)
                }
                // `Type::method` takes its receiver as the first argument.
                Function::Reference { owner: Value::Name(owner), name, scope, place }
                    if !arguments.is_empty() && !self.is_static(owner, name, scope) =>
                {
                    self.call(&arguments.remove(0), name, Vec::new(), scope, place)
                }
                Function::Reference { owner, name, scope, place } => {
                    arguments.truncate(1);
                    self.call(owner, name, arguments, scope, place)
                }
            },
            Value::Instance(instance) => {
                let names = ["apply", "accept", "customize", "resolve", "handle"];
                let find = |name| self.method_of(instance.class, name, &arguments);
                match names.into_iter().find_map(find) {
                    Some((class, method)) => self.invoke(class, Some(instance), method, arguments),
                    None => self.in_doubt(place),
                }
            }
            _ => self.in_doubt(place),
        }
    }

    pub(super) fn in_doubt(&self, place: &Place) -> Value<'a> {
        self.doubt(place);
        let value = self.unknown("", place);
        value.call().inspect(|call| call.is_doubt.set(true));
        value
    }

    fn is_static(&self, owner: &str, name: &str, scope: &Scope<'a>) -> bool {
        let methods = self.class_named(owner, scope.class).map(|it| &self.classes[it].methods);
        let takes_one = |method: &Method| method.name == name && method.parameters.len() == 1;
        ["Mono", "Flux", "Objects", "Optional", "URI", "StringUtils"].contains(&owner)
            || methods.is_some_and(|all| all.iter().any(takes_one))
    }

    /// Overloads are told apart by the number of arguments and by which of them are texts.
    pub(super) fn method_of(
        &self,
        class: usize,
        name: &str,
        arguments: &[Value<'a>],
    ) -> Option<(usize, &'a Method)> {
        let classes = self.classes;
        self.lineage(class).into_iter().find_map(|class| {
            let named = classes[class].methods.iter().filter(|it| it.name == name);
            Some((class, self.overload(named.filter(|it| it.body.is_some()), arguments)?))
        })
    }

    pub(super) fn overload(
        &self,
        methods: impl Iterator<Item = &'a Method>,
        arguments: &[Value<'a>],
    ) -> Option<&'a Method> {
        let takes = |method: &&Method| match method.parameters.last() {
            Some(last) if last.is_varargs => arguments.len() + 1 >= method.parameters.len(),
            _ => arguments.len() == method.parameters.len(),
        };
        let mut fitting = Vec::from_iter(methods.filter(takes));
        if fitting.len() > 1 {
            fitting.retain(|method| {
                let mut pairs = method.parameters.iter().zip(arguments);
                pairs.all(|(it, value)| {
                    (it.type_name == "String") == matches!(value, Value::Text(_))
                })
            });
        }
        fitting.get(1).inspect(|other| self.doubt(&other.place));
        fitting.first().copied()
    }

    pub(super) fn invoke(
        &self,
        class: usize,
        this: Option<&Rc<Instance<'a>>>,
        method: &'a Method,
        mut arguments: Vec<Value<'a>>,
    ) -> Value<'a> {
        if method.parameters.last().is_some_and(|last| last.is_varargs) {
            let rest = arguments.split_off((method.parameters.len() - 1).min(arguments.len()));
            arguments.push(Value::list(rest.iter().flat_map(Value::items)));
        }
        let names = method.parameters.iter().map(|parameter| parameter.name.as_str());
        let mut scope =
            Scope { class, this: this.cloned(), locals: names.zip(arguments).collect() };
        self.run(method.body.as_deref().unwrap_or_default(), &mut scope).unwrap_or(Value::Null)
    }

    pub(super) fn place(&self, scope: &Scope<'a>, line: usize) -> Place {
        Place { file: self.classes[scope.class].place.file.clone(), line }
    }

    /// Gives what the statements return, if they do.
    fn run(&self, statements: &'a [Statement], scope: &mut Scope<'a>) -> Option<Value<'a>> {
        let outer_locals = scope.locals.len();
        let returned = statements.iter().find_map(|statement| self.step(statement, scope));
        scope.locals.truncate(outer_locals);
        returned
    }

    fn step(&self, statement: &'a Statement, scope: &mut Scope<'a>) -> Option<Value<'a>> {
        match statement {
            Statement::Declare(name, value) => {
                let value = value.as_ref().map_or(Value::Null, |it| self.evaluate(it, scope));
                scope.locals.push((name, value));
            }
            Statement::Evaluate(expression) => drop(self.evaluate(expression, scope)),
            Statement::Return(value) => {
                return Some(value.as_ref().map_or(Value::Null, |it| self.evaluate(it, scope)));
            }
            Statement::Block(statements) => return self.run(statements, scope),
            Statement::If(condition, then, otherwise, line) => {
                let condition = self.evaluate(condition, scope);
                if let Some(holds) = self.truth(&condition) {
                    return self.run(if holds { then } else { otherwise }, scope);
                }
                // Both ways are followed, so that `explore` sees all that the code may call.
                self.doubt(&self.place(scope, *line));
                return self.run(then, scope).and(self.run(otherwise, scope));
            }
            Statement::ForEach(name, items, body, line) => {
                let items = self.evaluate(items, scope);
                if !matches!(items, Value::List(_)) {
                    self.doubt(&self.place(scope, *line));
                }
                return items.items().into_iter().find_map(|item| {
                    self.charge(1, &self.place(scope, *line)).then_some(())?;
                    scope.locals.push((name, item));
                    let returned = self.run(body, scope);
                    scope.locals.pop();
                    returned
                });
            }
            Statement::Other(body, line) => {
                self.in_doubt(&self.place(scope, *line));
                return self.run(body, scope);
            }
        }
        None
    }

    pub(super) fn truth(&self, value: &Value<'a>) -> Option<bool> {
        match value {
            Value::Flag(flag) => Some(*flag),
            Value::Text(text) => text.trim().to_lowercase().parse().ok(),
            _ => None,
        }
    }

    pub(super) fn evaluate(&self, expression: &'a Expression, scope: &mut Scope<'a>) -> Value<'a> {
        let place = &self.classes[scope.class].place;
        if !self.charge(1 + scope.locals.len() / 16, place) {
            return Value::Null;
        }
        if self.depth.get() > MAX_DEPTH {
            return self.in_doubt(place);
        }
        self.depth.set(self.depth.get() + 1);
        let value = self.value_of(expression, scope);
        self.depth.set(self.depth.get() - 1);
        value
    }

    fn all(&self, expressions: &'a [Expression], scope: &mut Scope<'a>) -> Vec<Value<'a>> {
        expressions.iter().map(|expression| self.evaluate(expression, scope)).collect()
    }

    fn value_of(&self, expression: &'a Expression, scope: &mut Scope<'a>) -> Value<'a> {
        match expression {
            Expression::Text(text) => Value::Text(text.clone()),
            Expression::Number(number) => Value::Number(*number),
            Expression::Flag(flag) => Value::Flag(*flag),
            Expression::Null => Value::Null,
            Expression::This => scope.this.clone().map_or(Value::Null, Value::Instance),
            Expression::Name(name) => self.look_up(name, scope),
            Expression::Type(name) => Value::Name(name.clone()),
            Expression::Array(items) => Value::list(self.all(items, scope)),
            Expression::Chain(first, links) => self.follow(first, links, scope),
            Expression::Call(Link { name, arguments, line }) => {
                let arguments = self.all(arguments.as_deref().unwrap_or_default(), scope);
                self.call_in_scope(name, arguments, scope, &self.place(scope, *line))
            }
            Expression::New(Link { name, arguments, line }, methods) => {
                let place = self.place(scope, *line);
                let main = methods.iter().flatten().filter(|it| !it.parameters.is_empty());
                if let [method] = Vec::from_iter(main)[..] {
                    let parameters = method.parameters.iter().map(|it| it.name.as_str()).collect();
                    let (body, scope) = (method.body.as_deref().unwrap_or_default(), scope.clone());
                    return Value::Function(
                        Function::Lambda { parameters, body, scope, place }.into(),
                    );
                }
                let arguments = self.all(arguments.as_deref().unwrap_or_default(), scope);
                match methods {
                    Some(_) => self.in_doubt(&place),
                    None => self.construct(name, arguments, scope, &place),
                }
            }
            Expression::Lambda(parameters, body, line) => {
                let parameters = parameters.iter().map(String::as_str).collect();
                let (place, scope) = (self.place(scope, *line), scope.clone());
                Value::Function(Function::Lambda { parameters, body, scope, place }.into())
            }
            Expression::Reference(owner, name, line) => {
                let (owner, place) = (self.evaluate(owner, scope), self.place(scope, *line));
                Value::Function(
                    Function::Reference { owner, name, scope: scope.clone(), place }.into(),
                )
            }
            Expression::Operation(operator, operands, line) => {
                let mut values = Vec::new();
                for operand in operands {
                    let value = self.evaluate(operand, scope);
                    match (*operator, self.truth(&value)) {
                        ("&&", Some(false)) | ("||", Some(true)) => return value,
                        _ => values.push(value),
                    }
                }
                self.operate(operator, values, &self.place(scope, *line))
            }
            Expression::Choice(parts, line) => {
                let condition = self.evaluate(&parts[0], scope);
                if let Some(holds) = self.truth(&condition) {
                    return self.evaluate(&parts[if holds { 1 } else { 2 }], scope);
                }
                let (both, place) = (self.all(&parts[1..], scope), self.place(scope, *line));
                self.doubt(&place);
                self.note_call(None, ("", "?:"), both, &place)
            }
            Expression::Assign(parts, line) => {
                let value = self.evaluate(&parts[1], scope);
                if self.assign(&parts[0], value.clone(), scope).is_none() {
                    self.doubt(&self.place(scope, *line));
                }
                value
            }
            Expression::Other(line) => self.in_doubt(&self.place(scope, *line)),
        }
    }

    fn follow(&self, first: &'a Expression, links: &'a [Link], scope: &mut Scope<'a>) -> Value<'a> {
        let is_logger = |name: &str| LOGGERS.contains(&name.to_lowercase().as_str());
        if matches!(first, Expression::Name(name) if is_logger(name)) {
            return Value::Null;
        }
        let mut value = self.evaluate(first, scope);
        for Link { name, arguments, line } in links {
            let place = self.place(scope, *line);
            value = match (arguments, &value) {
                (_, Value::Name(owner)) if is_logger(owner) => return Value::Null,
                (Some(arguments), _) => {
                    let arguments = self.all(arguments, scope);
                    self.call(&value, name, arguments, scope, &place)
                }
                (None, _) => self.member(&value, name, scope, &place),
            };
        }
        value
    }

    fn assign(
        &self,
        target: &'a Expression,
        value: Value<'a>,
        scope: &mut Scope<'a>,
    ) -> Option<()> {
        let name = match target {
            Expression::Name(name) => {
                if let Some(local) = scope.locals.iter_mut().rev().find(|it| it.0 == name) {
                    local.1 = value;
                    return Some(());
                }
                name
            }
            Expression::Chain(first, links) if matches!(**first, Expression::This) => {
                &links.first().filter(|_| links.len() == 1)?.name
            }
            _ => return None,
        };
        match scope.this.as_ref().filter(|this| self.field_of(this.class, name).is_some()) {
            Some(this) => this.fields.borrow_mut().push((name.clone(), value)),
            // A pattern's variable, as in `x instanceof List list`.
            None => scope.locals.push((name, value)),
        }
        Some(())
    }

    pub(super) fn call(
        &self,
        receiver: &Value<'a>,
        name: &str,
        arguments: Vec<Value<'a>>,
        scope: &Scope<'a>,
        place: &Place,
    ) -> Value<'a> {
        let (class, this) = match receiver {
            Value::Instance(instance) => (Some(instance.class), Some(instance)),
            Value::Name(owner) => (self.class_named(owner, scope.class), None),
            Value::Function(_)
                if ["apply", "accept", "customize", "get", "test"].contains(&name) =>
            {
                return self.apply(receiver, arguments, place);
            }
            _ => (None, None),
        };
        if let Some((class, method)) = class.and_then(|it| self.method_of(it, name, &arguments)) {
            return self.invoke(class, this, method, arguments);
        }
        let known = this.and_then(|this| self.accessor(this, name, &arguments));
        if let Some(value) = known.or_else(|| self.library(receiver, name, &arguments, place)) {
            return value;
        }
        match receiver {
            Value::Call(on) => self.note_call(Some(on), ("", name), arguments, place),
            Value::Name(owner) => self.note_call(None, (owner, name), arguments, place),
            other => {
                // It may have changed the list or the object.
                if matches!(other, Value::List(_) | Value::Map(_)) && name.contains("remove") {
                    self.doubt(place);
                }
                self.note_call(None, (".", name), [vec![other.clone()], arguments].concat(), place)
            }
        }
    }

    fn call_in_scope(
        &self,
        name: &str,
        arguments: Vec<Value<'a>>,
        scope: &Scope<'a>,
        place: &Place,
    ) -> Value<'a> {
        let own = scope.this.as_ref().map_or(scope.class, |this| this.class);
        let outers = std::iter::successors(Some(own), |class| self.classes[*class].outer);
        for class in outers {
            if let Some((found, method)) = self.method_of(class, name, &arguments) {
                let this = scope.this.as_ref().filter(|_| class == own);
                return self.invoke(found, this, method, arguments);
            }
        }
        let own = scope.this.as_ref().and_then(|this| self.accessor(this, name, &arguments));
        own.unwrap_or_else(|| {
            let owner = Value::Name(self.importer_of(name, scope).unwrap_or_default().into());
            self.call(&owner, name, arguments, scope, place)
        })
    }
}
