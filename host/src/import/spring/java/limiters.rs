//! `KeyResolver` and `RedisRateLimiter` beans.

use std::collections::HashMap;
use std::rc::Rc;

use super::Beans;
use super::value::{Call, Value};
use crate::import::spring::remark::{Place, Translated};

/// How many values a resolver may try before one is there.
const MAX_TRIES: usize = 4;
const MAX_NESTING: usize = 16;
/// These lead to the value, or turn it into text.
const NEUTRAL: [&str; 14] = [
    "",
    "cast",
    "get",
    "getAddress",
    "getContext",
    "getHeaders",
    "getHostAddress",
    "getHostName",
    "getHostString",
    "getName",
    "getRequest",
    "headers",
    "servletRequest",
    "toString",
];

/// By the names of their beans. One that a route makes for itself has a number.
#[derive(Default)]
pub(crate) struct Limiters {
    pub(crate) keys: HashMap<String, Translated<Key>>,
    pub(crate) default_key: Option<Translated<Key>>,
    pub(crate) rates: HashMap<String, Translated<Rate>>,
    pub(crate) default_rate: Option<Translated<Rate>>,
}

/// The items of rate-limit's `key`. Spring refuses a request that has none of them.
pub(crate) type Key = Vec<String>;

/// The tokens a second, the burst, and perhaps the cost of a request.
pub(crate) type Rate = Vec<String>;

impl<'a> Beans<'a> {
    pub(super) fn find_limiters(&self) {
        let code = &self.code;
        let (resolvers, rates) = (
            code.beans_of(&["KeyResolver"]),
            code.beans_of(&["RedisRateLimiter", "RateLimiter", "AbstractRateLimiter"]),
        );
        let value = |bean| match code.watch(|| code.certain_value(bean)) {
            (value, None) => value,
            (_, Some(place)) => code.unknown("", &place),
        };
        let mut limiters = self.limiters.borrow_mut();
        for bean in &resolvers {
            limiters.keys.insert(code.bean_name(bean), self.key(&value(bean), bean.place));
        }
        for bean in &rates {
            limiters.rates.insert(code.bean_name(bean), rate(&value(bean), bean.place));
        }
        let default = |beans: &[_]| code.default_bean(beans).map(|bean| code.bean_name(&bean));
        limiters.default_key =
            default(&resolvers).and_then(|it| limiters.keys.get(&it).cloned()).or_else(|| {
                Some(Err(resolvers
                    .first()?
                    .place
                    .todo("none of the KeyResolver beans is @Primary")))
            });
        limiters.default_rate = default(&rates).and_then(|it| limiters.rates.get(&it).cloned());
    }

    /// Gives the reference to it.
    pub(super) fn add_key(&self, resolver: &Value<'a>, place: &Place) -> String {
        let (key, keys) = (self.key(resolver, place), &mut self.limiters.borrow_mut().keys);
        let name = keys.len().to_string();
        keys.insert(name.clone(), key);
        name
    }

    pub(super) fn add_rate(&self, limiter: &Value<'a>, place: &Place) -> String {
        let rates = &mut self.limiters.borrow_mut().rates;
        let name = rates.len().to_string();
        rates.insert(name.clone(), rate(limiter, place));
        name
    }

    /// Follows the resolver with ever more of the values that it tests missing.
    fn key(&self, resolver: &Value<'a>, place: &Place) -> Translated<Key> {
        if resolver.call().is_some_and(|call| call.name == "PrincipalNameKeyResolver") {
            return Ok(vec!["subject".into()]);
        }
        let (code, mut key) = (&self.code, Key::new());
        let (is_known, doubt) = code.watch(|| {
            (0..MAX_TRIES).all(|absences| {
                code.absences.set(Some(absences));
                let result = code.apply(resolver, vec![code.unknown("", place)], place);
                self.sources(&result, &mut key, 0).is_some()
            })
        });
        code.absences.set(None);
        // Every request has an address, so nothing after it is ever used.
        let end = key.iter().position(|source| source == "ip" || source == "route");
        key.truncate(end.map_or(key.len(), |end| end + 1));
        let cause =
            "this KeyResolver is not one on a header, the principal, the address or a constant";
        (is_known && doubt.is_none())
            .then_some(key)
            .ok_or_else(|| doubt.as_ref().unwrap_or(place).todo(cause))
    }

    fn sources(&self, value: &Value<'a>, key: &mut Key, depth: usize) -> Option<()> {
        let (mut steps, mut fallbacks) = (Vec::new(), Vec::new());
        self.steps(value, &mut steps, &mut fallbacks, depth)?;
        let names = Vec::from_iter(steps.iter().map(|step| step.name.as_str()));
        let telling =
            Vec::from_iter(steps.iter().filter(|step| !NEUTRAL.contains(&step.name.as_str())));
        let source = match &telling[..] {
            [] if names.is_empty() => "route".into(),
            [step] => match step.name.as_str() {
                "getFirst" | "firstHeader" | "getHeader" => {
                    format!("header:{}", step.first().text()?)
                }
                "getPrincipal" | "principal" | "getUserPrincipal" | "getAuthentication" => {
                    "subject".into()
                }
                "getRemoteAddress" | "remoteAddress" | "getRemoteAddr" => "ip".into(),
                "getLocalAddress" => "route".into(),
                _ => return None,
            },
            _ => return None,
        };
        if !key.contains(&source) {
            key.push(source);
        }
        fallbacks.iter().try_for_each(|fallback| self.sources(fallback, key, depth + 1))
    }

    /// The calls from the request to the value, without the wrappers around it.
    fn steps(
        &self,
        value: &Value<'a>,
        steps: &mut Vec<Rc<Call<'a>>>,
        fallbacks: &mut Vec<Value<'a>>,
        depth: usize,
    ) -> Option<()> {
        (depth < MAX_NESTING && matches!(value, Value::Text(_) | Value::Call(_))).then_some(())?;
        for call in self.code.chain(value) {
            let inner = match (call.name.as_str(), &call.arguments[..]) {
                ("just" | "justOrEmpty" | "of" | "ofNullable", [inner])
                | ("+", [Value::Text(_), inner]) => inner.clone(),
                ("map" | "flatMap", [function]) => {
                    self.code.apply(function, vec![self.code.unknown("", &call.place)], &call.place)
                }
                ("defaultIfEmpty" | "switchIfEmpty" | "orElse", [fallback]) => {
                    fallbacks.push(fallback.clone());
                    continue;
                }
                _ => {
                    steps.push(call);
                    continue;
                }
            };
            self.steps(&inner, steps, fallbacks, depth + 1)?;
        }
        Some(())
    }
}

fn rate(limiter: &Value<'_>, place: &Place) -> Translated<Rate> {
    let made = limiter.call().filter(|call| call.name == "RedisRateLimiter");
    let numbers = made.and_then(|call| call.texts()).filter(|numbers| numbers.len() > 1);
    numbers.ok_or_else(|| place.todo("this rate limiter is Java code; write a rate-limit entry"))
}
