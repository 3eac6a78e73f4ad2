//! The calls that make predicates and filters, as the definitions that YAML would have.

use super::Beans;
use super::objects::property_name;
use super::value::{Call, Function, Value};
use crate::import::spring::definition::{NOTHING, UNTRANSLATED};
use crate::import::spring::remark::Place;
use crate::import::spring::source::tree::Node;

/// A route's predicates become at most so many routes, one for each way in which they can hold.
const MAX_ALTERNATIVES: usize = 32;

/// The methods whose arguments are those of the shortcut in YAML, in its order.
const FILTERS: [&str; 29] = [
    "addRequestHeader",
    "addRequestHeadersIfNotPresent",
    "addRequestParameter",
    "addResponseHeader",
    "dedupeResponseHeader",
    "localResponseCache",
    "mapRequestHeader",
    "prefixPath",
    "preserveHostHeader",
    "removeRequestHeader",
    "removeRequestParameter",
    "removeResponseHeader",
    "requestHeaderSize",
    "requestHeaderToRequestUri",
    "requestSize",
    "retry",
    "rewriteLocationResponseHeader",
    "rewritePath",
    "rewriteRequestParameter",
    "rewriteResponseHeader",
    "saveSession",
    "secureHeaders",
    "setPath",
    "setRequestHeader",
    "setRequestHostHeader",
    "setRequestUri",
    "setResponseHeader",
    "setStatus",
    "stripPrefix",
];
const PREDICATES: [&str; 12] = [
    "after",
    "before",
    "between",
    "cloudFoundryRouteService",
    "cookie",
    "header",
    "host",
    "method",
    "path",
    "query",
    "remoteAddr",
    "weight",
];

/// A predicate or a filter.
#[derive(Clone)]
pub(super) struct Item {
    pub(super) name: String,
    /// A shortcut's have an empty key.
    pub(super) arguments: Vec<(String, String)>,
    pub(super) untranslated: Option<String>,
    pub(super) place: Place,
}

/// Each is a list of predicates that must all hold.
pub(super) type Alternatives = Vec<Vec<Item>>;

impl Item {
    pub(super) fn new(name: &str, values: impl IntoIterator<Item = String>, place: &Place) -> Self {
        let arguments = values.into_iter().map(|value| (String::new(), value)).collect();
        Self { name: name.into(), arguments, untranslated: None, place: place.clone() }
    }

    pub(super) fn unknown(name: &str, cause: &str, place: &Place) -> Self {
        Self { untranslated: Some(cause.into()), ..Self::new(name, [], place) }
    }

    pub(super) fn with(mut self, key: &str, value: impl ToString) -> Self {
        self.arguments.push((key.into(), value.to_string()));
        self
    }

    pub(super) fn add_to(&self, route: &mut Node, list: &str) {
        let mut node = Node::new("", &self.place);
        node.set("name", &self.name, &self.place);
        self.untranslated.as_ref().inspect(|cause| node.set(UNTRANSLATED, cause, &self.place));
        for (index, (key, value)) in self.arguments.iter().enumerate() {
            node.set(&format!("args.{key}.{index}"), value, &self.place);
        }
        route.append(list, node);
    }
}

/// A route that may take any request, and so closes all that come after it.
pub(super) fn unknown_route(cause: &str, place: &Place) -> Node {
    let mut node = Node::new("", place);
    node.set("id", "not-imported", place);
    node.set("uri", "no://op", place);
    node.set("order", i64::MIN, place);
    Item::unknown("", cause, place).add_to(&mut node, "predicates");
    node
}

/// One route for each alternative.
pub(super) fn routes(base: impl Fn() -> Node, alternatives: &Alternatives) -> Vec<Node> {
    let route = |predicates: &Vec<Item>| {
        let mut node = base();
        predicates.iter().for_each(|predicate| predicate.add_to(&mut node, "predicates"));
        node
    };
    alternatives.iter().map(route).collect()
}

pub(super) fn both(one: &Alternatives, other: &Alternatives, place: &Place) -> Alternatives {
    let pairs = one.iter().flat_map(|a| other.iter().map(move |b| [&a[..], b].concat()));
    bounded(pairs.collect(), place)
}

/// Alternatives that differ only in their paths, hosts or methods become one.
pub(super) fn either(mut all: Alternatives, other: Alternatives, place: &Place) -> Alternatives {
    for alternative in other {
        let takes_list = |it: &Item| {
            ["Path", "Host", "Method"].contains(&it.name.as_str()) && it.untranslated.is_none()
        };
        let named =
            |it: &Item| Vec::from_iter(it.arguments.iter().filter(|it| !it.0.is_empty()).cloned());
        match (all.last_mut().map(Vec::as_mut_slice), &alternative[..]) {
            (Some([last]), [next])
                if last.name == next.name
                    && takes_list(last)
                    && takes_list(next)
                    && named(last) == named(next) =>
            {
                last.arguments.extend(next.arguments.iter().filter(|it| it.0.is_empty()).cloned());
            }
            _ => all.push(alternative),
        }
    }
    bounded(all, place)
}

fn bounded(all: Alternatives, place: &Place) -> Alternatives {
    let has_weight = all.iter().flatten().any(|item| item.name == "Weight");
    let is_long = all.iter().any(|predicates| predicates.len() > MAX_ALTERNATIVES);
    match is_long || all.len() > MAX_ALTERNATIVES || (has_weight && all.len() > 1) {
        true => vec![vec![Item::unknown("or", "write a route for each alternative", place)]],
        false => all,
    }
}

fn capitalized(name: &str) -> String {
    let mut chars = name.chars();
    chars.next().into_iter().flat_map(char::to_uppercase).chain(chars).collect()
}

/// Exceptions are named by their classes, and `null` leaves an argument out.
fn words(values: &[Value<'_>]) -> Option<Vec<String>> {
    let word = |value: &Value<'_>| match value {
        Value::Name(class) if class.ends_with("Exception") => Some(class.clone()),
        Value::Null => Some(String::new()),
        other => other.word(),
    };
    values.iter().map(word).collect()
}

/// A constant of another library has no value that is known, except as one of these.
fn known_words(call: &Call<'_>) -> Option<Vec<String>> {
    let takes_constants =
        ["method", "methods", "setStatus", "redirect", "redirectTo", "dedupeResponseHeader"];
    let items = call.items();
    let has_constant = items.iter().any(|item| matches!(item, Value::Name(_)));
    words(&items).filter(|_| !has_constant || takes_constants.contains(&call.name.as_str()))
}

const NOT_CONSTANT: &str = "an argument is worked out as the application runs; write its value";

pub(super) fn predicate(call: &Call<'_>) -> Item {
    let name = capitalized(&call.name);
    match known_words(call) {
        _ if !PREDICATES.contains(&call.name.as_str()) => {
            let cause = "it is Java code; say in `match` which requests the route takes";
            Item::unknown(&call.name, cause, &call.place)
        }
        Some(mut values) if matches!(call.first(), Value::Flag(_)) => {
            let flag = values.remove(0);
            Item::new(&name, values, &call.place).with("matchTrailingSlash", flag)
        }
        Some(values) => Item::new(&name, values, &call.place),
        None => Item::unknown(&name, NOT_CONSTANT, &call.place),
    }
}

impl<'a> Beans<'a> {
    /// One of the methods of `GatewayFilterSpec`, or of the MVC server's filter functions.
    pub(super) fn filter(&self, call: &Call<'a>) -> Item {
        let place = &call.place;
        let method = match call.name.as_str() {
            "setHostHeader" => "setRequestHostHeader",
            "setRequestSize" => "requestSize",
            "setRequestHeaderSize" => "requestHeaderSize",
            "redirect" => "redirectTo",
            "rateLimit" => "requestRateLimiter",
            "adaptCachedBody" => "cacheRequestBody",
            "removeJsonAttributes" => "removeJsonAttributesResponseBody",
            same => same,
        };
        let name = capitalized(method);
        let is_configured = matches!(&call.arguments[..], [Value::Function(_)]);
        let item = match (method, known_words(call)) {
            ("modifyRequestBody" | "modifyResponseBody" | "changeRequestUri", _) => {
                return self
                    .custom_filter(&call.arguments.last().cloned().unwrap_or(Value::Null), place);
            }
            ("cacheRequestBody" | "fallbackHeaders", _) => Some(Item::new(&name, [], place)),
            _ if is_configured => self.configured(&name, &call.first(), place),
            ("requestRateLimiter", _) if call.arguments.len() == 3 => {
                let settings =
                    ["Capacity", "Period", "KeyResolver"].into_iter().zip(&call.arguments);
                settings.into_iter().try_fold(Item::new(&name, [], place), |item, (key, value)| {
                    self.setting(item, &format!("set{key}"), std::slice::from_ref(value), place)
                })
            }
            ("circuitBreaker", Some(values)) => {
                let item = Item::new(&name, values.first().cloned(), place);
                let forward =
                    |path: &String| format!("forward:{}", path.trim_start_matches("forward:"));
                Some(
                    values
                        .get(1)
                        .map(forward)
                        .into_iter()
                        .fold(item, |it, uri| it.with("fallbackUri", uri)),
                )
            }
            ("removeJsonAttributesResponseBody", Some(mut values)) => {
                // YAML has the flag last.
                values.sort_by_key(|value| value == "true" || value == "false");
                Some(Item::new(&name, values, place))
            }
            ("addRequestHeader" | "addResponseHeader" | "addRequestParameter", Some(values))
                if values.len() > 2 && !matches!(call.arguments.last(), Some(Value::Flag(_))) =>
            {
                return Item::unknown(&name, "it has several values; write them as a list", place);
            }
            ("redirectTo" | "tokenRelay", Some(values)) => Some(Item::new(&name, values, place)),
            ("addResponseHeader" | "setResponseHeader", None) => {
                // A header that is missing from an answer lets nobody in.
                self.code
                    .root
                    .reader
                    .remark(place.todo(format!("{method} is left out: {NOT_CONSTANT}")));
                Some(Item::new(NOTHING, [], place))
            }
            (_, values) if FILTERS.contains(&method) => {
                values.map(|it| Item::new(&name, it, place))
            }
            _ => return Item::unknown(method, "it is Java code; write it as a plugin", place),
        };
        item.unwrap_or_else(|| Item::unknown(&name, NOT_CONSTANT, place))
    }

    /// A filter as an object: a lambda, one of the project's classes, or what a factory made.
    pub(super) fn filter_object(&self, value: &Value<'a>, place: &Place) -> Item {
        let chain = self.code.chain(value);
        match &chain[..] {
            [only] if only.name == "OrderedGatewayFilter" => {
                self.custom_filter(&only.first(), place)
            }
            [only] if !only.name.is_empty() && only.owner != "new" => self.filter(only),
            [factory, apply]
                if apply.name == "apply" && factory.owner.ends_with("GatewayFilterFactory") =>
            {
                let name = factory.owner.trim_end_matches("GatewayFilterFactory");
                let item = match &apply.arguments[..] {
                    [] => Some(Item::new(name, [], place)),
                    [function] => self.configured(name, function, place),
                    _ => None,
                };
                item.unwrap_or_else(|| Item::unknown(name, NOT_CONSTANT, place))
            }
            _ => self.custom_filter(value, place),
        }
    }

    /// For a lambda that is given the filter's `Config`.
    fn configured(&self, name: &str, function: &Value<'a>, place: &Place) -> Option<Item> {
        let (setters, doubt) = self.code.watch(|| self.code.configure(function, place));
        let item = setters.iter().try_fold(Item::new(name, [], place), |item, setter| {
            self.setting(item, &setter.name, &setter.arguments, &setter.place)
        });
        item.filter(|_| doubt.is_none())
    }

    fn setting(
        &self,
        item: Item,
        setter: &str,
        values: &[Value<'a>],
        place: &Place,
    ) -> Option<Item> {
        let all = || words(&Vec::from_iter(values.iter().flat_map(Value::items)));
        let key = match setter {
            "setKeyResolver" => {
                return Some(item.with("keyResolver", self.add_key(values.first()?, place)));
            }
            "setRateLimiter" => {
                return Some(item.with("rateLimiter", self.add_rate(values.first()?, place)));
            }
            "setRouteId" | "setCacheBody" => return Some(item),
            "allMethods" => {
                return Some(item.with("methods", "GET,HEAD,POST,PUT,PATCH,DELETE,OPTIONS,TRACE"));
            }
            "setFallbackPath" => {
                return Some(item.with("fallbackUri", format!("forward:{}", all()?.pop()?)));
            }
            "setBackoff" if values.len() > 2 => {
                let keys = ["firstBackoff", "maxBackoff", "factor", "basedOnPreviousValue"];
                let pairs = keys.into_iter().zip(all()?);
                return Some(
                    pairs.fold(item, |it, (key, value)| it.with(&format!("backoff.{key}"), value)),
                );
            }
            "setId" => "name".into(),
            "addStatusCode" => "statusCodes".into(),
            _ if setter.starts_with("set") => property_name(setter),
            _ => return None,
        };
        Some(item.with(&key, all()?.join(",")))
    }

    /// The settings of a factory's `Config`, as a lambda that it returned holds them.
    pub(super) fn settings_in(&self, function: &Function<'a>, mut item: Item) -> Item {
        let Function::Lambda { scope, place, .. } = function else { return item };
        match scope.locals.first().map(|(_, config)| config) {
            Some(Value::Instance(config)) => {
                for (name, value) in config.fields.borrow().iter() {
                    item.arguments
                        .extend(words(&value.items()).map(|all| (name.clone(), all.join(","))));
                }
            }
            Some(setters @ Value::Function(_)) => {
                item.arguments.extend(
                    self.configured("", setters, place).into_iter().flat_map(|it| it.arguments),
                );
            }
            _ => {}
        }
        item
    }
}
