//! The part of Java's syntax that the importer understands. Types have their simple names.

use crate::import::spring::remark::Place;

pub(super) struct Class {
    pub(super) name: String,
    pub(super) package: String,
    pub(super) place: Place,
    pub(super) annotations: Annotations,
    /// What it extends and implements.
    pub(super) supertypes: Vec<String>,
    /// The type arguments of those.
    pub(super) type_arguments: Vec<String>,
    pub(super) fields: Vec<Variable>,
    pub(super) methods: Vec<Method>,
    pub(super) constructors: Vec<Method>,
    /// The index of the class that it is nested in.
    pub(super) outer: Option<usize>,
    /// Each as its owner and its member, which may be `*`.
    pub(super) static_imports: std::rc::Rc<[(String, String)]>,
    pub(super) is_abstract: bool,
    /// It has a `static { … }` or a `{ … }`, which may change any field.
    pub(super) has_initializer: bool,
    /// It is in a module that the gateway's depends on, whose classes Spring may not look at.
    pub(super) is_dependency: bool,
}

/// A field or a parameter.
pub(super) struct Variable {
    pub(super) name: String,
    pub(super) type_name: String,
    pub(super) annotations: Annotations,
    pub(super) value: Option<Expression>,
    pub(super) is_static: bool,
    pub(super) is_final: bool,
    pub(super) is_varargs: bool,
}

pub(super) struct Method {
    pub(super) name: String,
    pub(super) place: Place,
    pub(super) returns: String,
    /// The type arguments of what it returns.
    pub(super) type_arguments: Vec<String>,
    pub(super) annotations: Annotations,
    pub(super) parameters: Vec<Variable>,
    pub(super) body: Option<Vec<Statement>>,
}

#[derive(Default)]
pub(super) struct Annotations(pub(super) Vec<Annotation>);

pub(super) struct Annotation {
    pub(super) name: String,
    /// One without a key has the key `value`.
    pub(super) arguments: Vec<(String, Expression)>,
}

pub(super) enum Statement {
    Declare(String, Option<Expression>),
    Evaluate(Expression),
    Return(Option<Expression>),
    If(Expression, Vec<Statement>, Vec<Statement>, usize),
    ForEach(String, Expression, Vec<Statement>, usize),
    Block(Vec<Statement>),
    /// A loop, a `switch`, a `try` or a `throw`: what it holds, and its line.
    Other(Vec<Statement>, usize),
}

pub(super) enum Expression {
    Text(String),
    Number(f64),
    Flag(bool),
    Null,
    This,
    Name(String),
    /// `Type.class`
    Type(String),
    Array(Vec<Expression>),
    /// A list and not a tree, since a builder's chain may be thousands of calls long.
    Chain(Box<Expression>, Vec<Link>),
    /// A call with no receiver.
    Call(Link),
    /// The type is the link's name. An anonymous class has its methods.
    New(Link, Option<Vec<Method>>),
    Lambda(Vec<String>, Vec<Statement>, usize),
    /// `owner::name`
    Reference(Box<Expression>, String, usize),
    /// The operator, its operands and its line.
    Operation(&'static str, Vec<Expression>, usize),
    Choice(Box<[Expression; 3]>, usize),
    Assign(Box<[Expression; 2]>, usize),
    Other(usize),
}

/// `.name`, or `.name(arguments)`.
pub(super) struct Link {
    pub(super) name: String,
    pub(super) arguments: Option<Vec<Expression>>,
    pub(super) line: usize,
}

impl Annotations {
    pub(super) fn get(&self, name: &str) -> Option<&Annotation> {
        self.0.iter().find(|annotation| annotation.name == name)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }
}

impl Annotation {
    /// The first of these arguments that it has.
    pub(super) fn argument(&self, keys: &[&str]) -> Option<&Expression> {
        self.arguments.iter().find(|(key, _)| keys.contains(&key.as_str())).map(|(_, value)| value)
    }
}
