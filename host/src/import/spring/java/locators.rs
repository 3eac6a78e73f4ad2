//! `RouteLocator` beans.

use std::rc::Rc;

use super::definitions::{self, Alternatives, Item};
use super::value::{Call, Value};
use super::{Beans, JavaRoute, RouteKind};
use crate::import::spring::remark::Place;
use crate::import::spring::source::tree::Node;

/// These find routes while the application runs.
const DYNAMIC: [&str; 2] = ["RouteDefinitionLocator", "RouteDefinitionRepository"];

impl<'a> Beans<'a> {
    pub(super) fn locators(&self) -> Vec<JavaRoute> {
        let (code, mut nodes) = (&self.code, Vec::new());
        let unknown = |label: &str, place: &Place| {
            let cause = format!(
                "which routes {label} builds depends on this line; write them in place of this one"
            );
            definitions::unknown_route(&cause, place)
        };
        for bean in code.beans_of(&["RouteLocator"]) {
            let (locator, doubt) = code.watch(|| code.certain_value(&bean));
            let calls = code.log(&locator);
            let is_builder = calls.first().is_some_and(|root| {
                root.owner == "RouteLocatorBuilder" && !root.is_passed_on.get()
            });
            let is_known =
                |call: &&Rc<Call<'_>>| ["routes", "route", "build"].contains(&&*call.name);
            let other =
                calls.iter().skip(1).find(|call| !is_known(call)).map(|it| it.place.clone());
            let doubt = doubt.or(other).or((!is_builder).then(|| bean.place.clone()));
            nodes.extend(doubt.map(|place| unknown(&code.label(&bean), &place)));
            nodes.extend(
                calls.iter().filter(|call| call.name == "route").flat_map(|it| self.route(it)),
            );
        }
        for bean in code.beans_of(&DYNAMIC) {
            let value = code.watch(|| code.bean_value(&bean)).0;
            // Spring's own locator for a registry, which its properties turn on too.
            if value.call().is_some_and(|call| call.name == "DiscoveryClientRouteDefinitionLocator")
            {
                let cause =
                    "this makes a route for each service; set `routes` in [discovery.eureka]";
                code.root.reader.remark(bean.place.todo(cause));
            } else {
                nodes.push(unknown(&code.label(&bean), bean.place));
            }
        }
        nodes.into_iter().map(|node| JavaRoute { node, kind: RouteKind::Gateway }).collect()
    }

    fn route(&self, route: &Call<'a>) -> Vec<Node> {
        let (code, place) = (&self.code, &route.place);
        let function = route.arguments.last().cloned().unwrap_or(Value::Null);
        let (calls, doubt) = code.watch(|| code.configure(&function, place));
        let (mut alternatives, mut filters) = (self.predicates(&calls), Vec::new());
        let mut settings = Vec::new();
        settings.extend(route.first().text().map(|id| ("id".to_owned(), id, place)));
        if let Some(place) = doubt {
            let cause = "the route depends on this line; say in `match` which requests it takes";
            alternatives = vec![vec![Item::unknown("", cause, &place)]];
        }
        let mut builders = calls.clone();
        for call in calls.iter().filter(|call| call.name == "filters") {
            let (inner, doubt) = code.watch(|| code.configure(&call.first(), &call.place));
            let cause = "its filters depend on this line; write them";
            filters.extend(doubt.map(|place| (0, Item::unknown("", cause, &place))));
            inner.iter().for_each(|call| filters.extend(self.filters_of(call)));
            builders.extend(inner);
        }
        for call in &builders {
            match (call.name.as_str(), call.texts().as_deref()) {
                (key @ ("uri" | "order"), Some([value])) => {
                    settings.push((key.into(), value.clone(), &call.place));
                }
                ("metadata", Some([key, value])) => {
                    settings.push((format!("metadata.{key}"), value.clone(), &call.place));
                }
                ("order" | "metadata" | "replaceMetadata" | "customize", _) => {
                    let cause = "it is worked out as the application runs; write what it sets";
                    filters.push((0, Item::unknown(&call.name, cause, &call.place)));
                }
                _ => {}
            }
        }
        filters.sort_by_key(|(order, _)| *order);
        let base = || {
            let mut node = Node::new("", place);
            settings.iter().for_each(|(key, value, place)| node.set(key, value, place));
            filters.iter().for_each(|(_, filter)| filter.add_to(&mut node, "filters"));
            node
        };
        definitions::routes(base, &alternatives)
    }

    /// Spring's `and()` and `or()` have no precedence: each joins all that came before.
    fn predicates(&self, calls: &[Rc<Call<'a>>]) -> Alternatives {
        let (mut all, mut operator): (Alternatives, _) = (vec![Vec::new()], "and");
        for call in calls {
            let place = &call.place;
            let next = match call.name.as_str() {
                "uri" | "order" | "filters" | "metadata" | "replaceMetadata" | "customize" => {
                    continue;
                }
                name @ ("and" | "or") => {
                    operator = name;
                    continue;
                }
                "negate" => {
                    let cause = "`match` has no negation; put a route for the other requests first";
                    all = vec![vec![Item::unknown("negate", cause, place)]];
                    continue;
                }
                "alwaysTrue" => vec![Vec::new()],
                _ => vec![vec![definitions::predicate(call)]],
            };
            all = match operator {
                "or" => definitions::either(all, next, place),
                _ => definitions::both(&all, &next, place),
            };
        }
        all
    }

    /// Each with its order.
    fn filters_of(&self, call: &Call<'a>) -> Vec<(i64, Item)> {
        let object = |value: &Value<'a>| self.filter_object(value, &call.place);
        match (call.name.as_str(), &call.arguments[..]) {
            ("uri" | "metadata" | "replaceMetadata" | "customize", _) => Vec::new(),
            ("filter", [filter, Value::Number(order), ..]) => vec![(*order as i64, object(filter))],
            ("filter", [filter, ..]) => vec![(0, object(filter))],
            ("filters", _) => call.items().iter().map(|filter| (0, object(filter))).collect(),
            _ => vec![(0, self.filter(call))],
        }
    }
}
