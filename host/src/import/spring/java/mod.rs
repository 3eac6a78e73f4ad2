//! What an application does in Java.
//!
//! `parse` reads the sources, and `evaluate` follows them. The other modules each look at one kind
//! of bean. Where Spring has properties for the same thing, they give a tree in that shape, so that
//! one translation serves both.

mod answers;
mod beans;
mod breakers;
pub(super) mod chains;
mod cors;
pub(super) mod custom;
mod definitions;
mod endpoints;
mod evaluate;
mod library;
pub(super) mod limiters;
mod locators;
mod objects;
mod other_languages;
mod parse;
mod routers;
mod syntax;
pub(super) mod tokens;
mod value;

use std::cell::RefCell;

use toml::Table;

use self::chains::Chain;
use self::custom::CustomFilter;
use self::evaluate::Evaluator;
use self::limiters::Limiters;
use self::value::Value;
use super::project::Project;
use super::remark::{Place, Remark};
use super::setting::Setting;
use super::source::tree::Node;

pub(super) struct Application {
    pub(super) routes: Vec<JavaRoute>,
    pub(super) custom: Vec<CustomFilter>,
    pub(super) limiters: Limiters,
    pub(super) chains: Vec<Chain>,
    /// What a decoder's code says, in the shape of `spring.security.oauth2.resourceserver.jwt`.
    pub(super) decoder: Node,
    /// In the shape of `resilience4j`.
    pub(super) breakers: Node,
    /// In the shape of `cors-configurations`. The error is for a policy that is not understood.
    pub(super) cors: Result<Node, Remark>,
    /// Each names code that may refuse any request, and that is no filter.
    pub(super) unknown_guards: Vec<Remark>,
}

pub(super) struct JavaRoute {
    /// In the shape of an item of `spring.cloud.gateway.routes`.
    pub(super) node: Node,
    pub(super) kind: RouteKind,
}

pub(super) enum RouteKind {
    Gateway,
    /// A controller's method or a handler, with its `respond` table if its answer is fixed.
    Endpoint(Option<Table>),
}

/// The state that the readers of beans share.
struct Beans<'a> {
    code: Evaluator<'a>,
    project: &'a Project,
    custom: RefCell<Vec<CustomFilter>>,
    limiters: RefCell<Limiters>,
    /// One that a security chain is given, and that is no bean.
    cors_source: RefCell<Option<(Value<'a>, Place)>>,
}

pub(super) fn read(project: &Project, root: Setting<'_>, profiles: &[String]) -> Application {
    let (mut classes, mut unknown_guards) = (Vec::new(), Vec::new());
    let (java, others): (Vec<_>, Vec<_>) = project.sources.iter().partition(|it| it.is_java());
    for source in java {
        let parsed = parse::classes(&source.text, &source.path, source.is_dependency, &mut classes);
        unknown_guards.extend(parsed.err().map(|remark| {
            remark.followed_by(", so what it guards is not known; mend it, or import without it")
        }));
    }
    let code = Evaluator::new(&classes, root, profiles);
    let (custom, limiters, cors_source) = Default::default();
    let beans = Beans { code, project, custom, limiters, cors_source };
    beans.find_custom_filters(&mut unknown_guards);
    beans.find_limiters();
    let mut routes = Vec::new();
    routes.extend(beans.routers());
    routes.extend(beans.controllers());
    routes.extend(beans.locators());
    let mut decoder = Node::new("", root.place);
    let mut application = Application {
        routes,
        chains: beans.chains(&mut decoder),
        decoder,
        breakers: beans.breakers(),
        cors: beans.cors(),
        custom: beans.custom.take(),
        limiters: beans.limiters.take(),
        unknown_guards,
    };
    others.into_iter().for_each(|source| other_languages::search(source, root, &mut application));
    application
}
