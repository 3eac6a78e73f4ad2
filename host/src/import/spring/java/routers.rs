//! `RouterFunction` beans: the MVC server's routes, and handlers that answer by themselves.

use toml::Table;

use super::definitions::{self, Alternatives, Item};
use super::endpoints::{METHODS, joined, own_endpoint};
use super::value::Value;
use super::{Beans, JavaRoute, RouteKind};
use crate::import::spring::definition::NOTHING;
use crate::import::spring::remark::Place;
use crate::import::spring::source::tree::Node;

const MAX_NESTING: usize = 32;
const MAX_ROUTES: usize = 10_000;

#[derive(Clone)]
struct Draft {
    id: Option<String>,
    predicates: Alternatives,
    filters: Vec<Item>,
    handler: Handler,
    place: Place,
}

#[derive(Clone)]
enum Handler {
    /// `http()`, whose address a filter may give.
    Proxy(Option<String>),
    Own(Option<Table>),
}

impl<'a> Beans<'a> {
    pub(super) fn routers(&self) -> Vec<JavaRoute> {
        let (code, mut routes) = (&self.code, Vec::new());
        for bean in code.beans_of(&["RouterFunction"]) {
            let (drafts, doubt) =
                code.watch(|| self.router(&code.certain_value(&bean), bean.place, 0));
            if let Some(place) = doubt {
                let cause = format!(
                    "which requests {} takes depends on this line; write its routes in place of \
                     this one",
                    code.label(&bean)
                );
                let node = definitions::unknown_route(&cause, &place);
                routes.push(JavaRoute { node, kind: RouteKind::Gateway });
            }
            for draft in drafts {
                routes.extend(self.finish(draft, &code.label(&bean)));
            }
        }
        routes
    }

    fn finish(&self, mut draft: Draft, label: &str) -> Vec<JavaRoute> {
        for item in draft.predicates.iter_mut().flatten().filter(|item| item.name == "Path") {
            item.arguments
                .push(("matchTrailingSlash".into(), self.project.is_before((3, 0)).to_string()));
        }
        let addresses = draft.filters.extract_if(.., |filter| filter.name == "uri");
        let address = addresses.last().and_then(|mut filter| Some(filter.arguments.pop()?.1));
        let base = || {
            let mut node = Node::new("", &draft.place);
            node.set("order", i64::MIN, &draft.place);
            draft.id.as_ref().inspect(|id| node.set("id", id, &draft.place));
            draft.filters.iter().for_each(|filter| filter.add_to(&mut node, "filters"));
            match &draft.handler {
                Handler::Proxy(own) => {
                    own.as_ref()
                        .or(address.as_ref())
                        .inspect(|uri| node.set("uri", uri, &draft.place));
                }
                Handler::Own(answer) => own_endpoint(&mut node, label, answer.is_some()),
            }
            node
        };
        let kind = || match &draft.handler {
            Handler::Proxy(_) => RouteKind::Gateway,
            Handler::Own(answer) => RouteKind::Endpoint(answer.clone()),
        };
        let nodes = definitions::routes(base, &draft.predicates).into_iter();
        nodes.map(|node| JavaRoute { node, kind: kind() }).collect()
    }

    /// A builder's filters are for all its routes. A built function's are for those before them.
    fn router(&self, value: &Value<'a>, place: &Place, depth: usize) -> Vec<Draft> {
        let (code, mut drafts, mut filters) = (&self.code, Vec::new(), Vec::new());
        let chain = code.chain(value);
        let Some(root) = chain.first().filter(|_| depth < MAX_NESTING) else {
            code.doubt(place);
            return drafts;
        };
        let mut is_builder =
            root.name.is_empty() || (root.name == "route" && root.arguments.len() < 2);
        let built = chain.iter().position(|call| call.name == "build").unwrap_or(chain.len());
        let mut calls = chain.clone();
        if is_builder {
            let end = chain.get(built).map_or(usize::MAX, |call| call.number);
            calls =
                Vec::from_iter(code.log(value).into_iter().skip(1).filter(|it| it.number < end));
            calls.extend_from_slice(&chain[built..]);
            if root.name.is_empty() && !root.owner.is_empty() {
                code.doubt(place);
            }
        }
        let mut id = root.first().text().filter(|_| is_builder);
        let wrap = |drafts: &mut Vec<Draft>, filters: &mut Vec<Item>| {
            drafts.iter_mut().for_each(|it| drop(it.filters.splice(..0, filters.iter().cloned())));
            filters.clear();
        };
        for call in &calls {
            let (name, place) = (call.name.as_str(), &call.place);
            match (name, &call.arguments[..]) {
                (_, [conditions @ .., handler])
                    if METHODS.contains(&name) || name == "route" || name == "andRoute" =>
                {
                    let method = Item::new("Method", [name.to_owned()], place);
                    let first = vec![Vec::from_iter(METHODS.contains(&name).then_some(method))];
                    let each = conditions.iter().map(|it| self.request_predicate(it, place, depth));
                    let predicates =
                        each.fold(first, |all, next| definitions::both(&all, &next, place));
                    let (handler, place) = (self.handler(handler, place), place.clone());
                    drafts.push(Draft {
                        id: id.clone(),
                        predicates,
                        filters: Vec::new(),
                        handler,
                        place,
                    });
                }
                ("nest" | "andNest" | "path", [condition, inner]) => {
                    let outer = self.request_predicate(condition, place, depth);
                    let mut inner = self.router(&self.nested(inner, place), place, depth + 1);
                    for draft in &mut inner {
                        draft.predicates = nest(&outer, &draft.predicates, place);
                    }
                    drafts.extend(inner);
                }
                ("and" | "andOther" | "add", [other]) => {
                    drafts.extend(self.router(other, place, depth + 1))
                }
                ("before" | "after" | "filter", [filter]) => {
                    filters.push(self.router_filter(filter, place));
                    if !is_builder {
                        wrap(&mut drafts, &mut filters);
                    }
                }
                ("build", []) => {
                    wrap(&mut drafts, &mut filters);
                    (is_builder, id) = (false, None);
                }
                // Spring's own folders for files are served in any case.
                ("resources", [_, Value::Call(folder)])
                    if folder.first().text().is_some_and(|it| it.trim_matches('/') == "static") => {
                }
                ("withAttribute" | "withAttributes" | "onError", _) => {}
                _ => code.doubt(place),
            }
            if drafts.len() > MAX_ROUTES || !code.charge(drafts.len(), place) {
                code.doubt(place);
                return Vec::new();
            }
        }
        wrap(&mut drafts, &mut filters);
        drafts
    }

    /// A router, a supplier of one, or a lambda that is given a builder.
    fn nested(&self, inner: &Value<'a>, place: &Place) -> Value<'a> {
        let Value::Function(_) = inner else { return inner.clone() };
        let builder = self.code.unknown("", place);
        let supplied = self.code.apply(inner, vec![builder.clone()], place);
        if self.code.log(&builder).len() > 1 { builder } else { supplied }
    }

    fn request_predicate(&self, value: &Value<'a>, place: &Place, depth: usize) -> Alternatives {
        let unknown = |name: &str| {
            let cause = "it is Java code; say in `match` which requests the route takes";
            vec![vec![Item::unknown(name, cause, place)]]
        };
        if let Value::Text(path) = value {
            return vec![vec![Item::new("Path", [joined("", path)], place)]];
        }
        let chain = self.code.chain(value);
        let Some((root, rest)) = chain.split_first().filter(|_| depth < MAX_NESTING) else {
            return unknown("");
        };
        let first = match (root.name.as_str(), root.first().text()) {
            ("all", _) => Vec::new(),
            (method, Some(path)) if METHODS.contains(&method) => vec![
                Item::new("Method", [method.to_owned()], place),
                Item::new("Path", [joined("", &path)], place),
            ],
            _ => vec![definitions::predicate(root)],
        };
        rest.iter().fold(vec![first], |all, call| {
            let other = || self.request_predicate(&call.first(), &call.place, depth + 1);
            match call.name.as_str() {
                "and" => definitions::both(&all, &other(), place),
                "or" => definitions::either(all, other(), place),
                name => unknown(name),
            }
        })
    }

    fn handler(&self, value: &Value<'a>, place: &Place) -> Handler {
        match value.call() {
            Some(call) if call.on.is_none() && ["http", "https"].contains(&call.name.as_str()) => {
                Handler::Proxy(call.first().text())
            }
            Some(_) => Handler::Own(None),
            None => {
                let request = vec![self.code.unknown("", place)];
                Handler::Own(self.answer(|| self.code.apply(value, request, place), None, place))
            }
        }
    }

    fn router_filter(&self, value: &Value<'a>, place: &Place) -> Item {
        match value
            .call()
            .filter(|it| it.on.is_none())
            .map(|it| (it.name.as_str(), it.first().text()))
        {
            Some(("uri", Some(uri))) => Item::new("uri", [uri], place),
            Some(("lb", Some(service))) => Item::new("uri", [format!("lb://{service}")], place),
            Some(("routeId", _)) => Item::new(NOTHING, [], place),
            _ => self.filter_object(value, place),
        }
    }
}

/// The outer paths go before the inner ones.
fn nest(outer: &Alternatives, inner: &Alternatives, place: &Place) -> Alternatives {
    let mut all = definitions::both(outer, inner, place);
    let is_path = |item: &Item| item.name == "Path" && item.untranslated.is_none();
    let outers = outer.iter().flat_map(|one| inner.iter().map(move |_| one.iter().any(is_path)));
    for (predicates, _) in all.iter_mut().zip(outers).filter(|(_, has_prefix)| *has_prefix) {
        let paths = Vec::from_iter(predicates.extract_if(.., |item| is_path(item)));
        let patterns = |item: &Item| Vec::from_iter(item.arguments.iter().map(|it| it.1.clone()));
        let Some(prefixes) = paths.first().map(patterns) else { continue };
        let endings = paths.get(1).map_or_else(|| vec!["/**".into()], patterns);
        let whole = prefixes.iter().flat_map(|it| endings.iter().map(|end| joined(it, end)));
        predicates.push(Item::new("Path", whole.take(MAX_ROUTES), place));
        predicates.extend(paths.into_iter().skip(2));
    }
    all
}
