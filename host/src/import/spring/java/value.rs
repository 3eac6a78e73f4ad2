//! What a Java expression comes to, as far as the sources tell.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::syntax::Statement;
use crate::import::spring::remark::Place;

/// Values may hold each other in a circle. They live for one import, so that leaks nothing much.
#[derive(Clone)]
pub(super) enum Value<'a> {
    /// May hold the marks of variables.
    Text(String),
    Number(f64),
    Flag(bool),
    Null,
    /// A list, a set, an array or a stream.
    List(Shared<Self>),
    Map(Shared<(String, Self)>),
    /// A class, or with its last dot a constant, that is not the project's: `HttpMethod.GET`.
    Name(String),
    /// An object of one of the project's classes.
    Instance(Rc<Instance<'a>>),
    Function(Rc<Function<'a>>),
    /// What code outside the project gave. All that is known of it is the call.
    Call(Rc<Call<'a>>),
}

pub(super) type Shared<T> = Rc<RefCell<Vec<T>>>;

pub(super) struct Instance<'a> {
    pub(super) class: usize,
    pub(super) fields: RefCell<Vec<(String, Value<'a>)>>,
    /// Spring made it, and fills its fields.
    pub(super) is_bean: bool,
    /// Where its constructor did something that is not understood.
    pub(super) doubt: RefCell<Option<Place>>,
}

pub(super) enum Function<'a> {
    Lambda { parameters: Vec<&'a str>, body: &'a [Statement], scope: Scope<'a>, place: Place },
    Reference { owner: Value<'a>, name: &'a str, scope: Scope<'a>, place: Place },
}

/// What the names in a piece of code refer to.
#[derive(Clone)]
pub(super) struct Scope<'a> {
    pub(super) class: usize,
    pub(super) this: Option<Rc<Instance<'a>>>,
    pub(super) locals: Vec<(&'a str, Value<'a>)>,
}

pub(super) struct Call<'a> {
    /// Its place among all the calls of the import.
    pub(super) number: usize,
    /// The number of the call that gave its receiver.
    pub(super) on: Option<usize>,
    /// The number of the first call of its chain.
    pub(super) root: usize,
    /// The class of a static method, if that is written.
    pub(super) owner: String,
    /// A method's, a constructor's or an operator's. Empty for a parameter that Spring passes.
    pub(super) name: String,
    pub(super) arguments: Vec<Value<'a>>,
    pub(super) place: Place,
    /// Of a root: something from its chain was given to code outside the project.
    pub(super) is_passed_on: Cell<bool>,
    /// It stands for code that could not be followed.
    pub(super) is_doubt: Cell<bool>,
}

impl<'a> Value<'a> {
    pub(super) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        Self::List(Rc::new(RefCell::new(items.into_iter().collect())))
    }

    /// As Java would put it into a string.
    pub(super) fn text(&self) -> Option<String> {
        match self {
            Self::Text(text) => Some(text.clone()),
            Self::Number(number) => Some(number.to_string()),
            Self::Flag(flag) => Some(flag.to_string()),
            _ => None,
        }
    }

    /// The same, or a constant's own name.
    pub(super) fn word(&self) -> Option<String> {
        let Self::Name(name) = self else { return self.text() };
        let constant = name.rsplit('.').next().filter(|it| !it.contains(char::is_lowercase));
        constant.map(String::from)
    }

    pub(super) fn call(&self) -> Option<&Rc<Call<'a>>> {
        if let Self::Call(call) = self { Some(call) } else { None }
    }

    /// A list's items, or else the value alone.
    pub(super) fn items(&self) -> Vec<Self> {
        match self {
            Self::List(items) => items.borrow().clone(),
            other => vec![other.clone()],
        }
    }
}

impl<'a> Call<'a> {
    /// The arguments, with each array or list as its items.
    pub(super) fn items(&self) -> Vec<Value<'a>> {
        self.arguments.iter().flat_map(Value::items).collect()
    }

    pub(super) fn first(&self) -> Value<'a> {
        self.arguments.first().cloned().unwrap_or(Value::Null)
    }

    /// None unless all the items are known.
    pub(super) fn texts(&self) -> Option<Vec<String>> {
        self.items().iter().map(Value::text).collect()
    }
}
