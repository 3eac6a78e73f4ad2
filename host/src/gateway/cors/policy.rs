//! A `cors` table: the origins, methods and headers that cross-origin requests may use.

use std::sync::Arc;

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ORIGIN,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method};

use super::origins::OriginPattern;
use crate::config::cors::CorsTable;
use crate::config::{self, ConfigError, Header, Located, RouteCors, Settings};
use crate::exchange::{Failure, Kind, headers};

/// The `Access-Control-*` headers that an answer gets.
pub(in crate::gateway) type Grant = Vec<(HeaderName, HeaderValue)>;

pub(in crate::gateway) struct Policy {
    origins: Vec<OriginPattern>,
    /// None allows any.
    methods: Option<Vec<Method>>,
    /// None allows any.
    headers: Option<Vec<HeaderName>>,
    exposed: Option<HeaderValue>,
    credentials: bool,
    max_age: Option<HeaderValue>,
}

impl Policy {
    pub(in crate::gateway) fn of_route(
        route: &config::Route,
        gateways: Option<&Arc<Self>>,
    ) -> Result<Option<Arc<Self>>, ConfigError> {
        Ok(match &route.cors {
            RouteCors::Inherit => gateways.cloned(),
            RouteCors::Off => None,
            RouteCors::Own(settings) => Some(Arc::new(Self::new(settings)?)),
        })
    }

    pub(in crate::gateway) fn new(settings: &Settings) -> Result<Self, ConfigError> {
        let keys: CorsTable<OriginPattern> = settings.read()?;
        if keys.origins.is_empty() {
            let error = keys.origins.location.error("origins: the list is empty");
            return Err(error.with_fix("list the sites that may call, or remove the policy"));
        }
        let is_open = |it: &&Located<_>| !matches!(it.value, OriginPattern::Site { .. });
        if let Some(open) = keys.origins.iter().find(is_open).filter(|_| keys.credentials) {
            let cause = "with `credentials`, this origin would let any site act as your users";
            let fix = "list the sites that may call, or remove `credentials`";
            return Err(open.location.error(cause).with_fix(fix));
        }
        let has_wildcard = |names: &[Header]| names.iter().any(|name| name.0 == "*");
        if let Some(exposed) = &keys.expose_headers
            && keys.credentials
            && has_wildcard(exposed)
        {
            let error = exposed.location.error("with `credentials`, browsers ignore `*` here");
            return Err(error.with_fix("list the headers that pages may read"));
        }
        let allowed = keys.headers.filter(|names| !has_wildcard(names));
        let exposed = keys.expose_headers.iter().flat_map(|names| names.iter());
        Ok(Self {
            origins: keys.origins.value.into_iter().map(|origin| origin.value).collect(),
            methods: keys.methods.as_ref().map(methods).transpose()?.flatten(),
            headers: allowed.map(|names| names.into_iter().map(|name| name.0).collect()),
            exposed: list(exposed.map(|name| name.0.as_ref())),
            credentials: keys.credentials,
            max_age: keys.max_age.map(|time| time.as_secs().into()),
        })
    }

    /// Checks a cross-origin request, and returns the headers for its response.
    pub(super) fn grant(&self, method: &Method, request: &HeaderMap) -> Result<Grant, Failure> {
        let mut grant = self.admit(method, request)?;
        grant.extend(self.exposed.clone().map(|names| (ACCESS_CONTROL_EXPOSE_HEADERS, names)));
        Ok(grant)
    }

    pub(super) fn grant_preflight(
        &self,
        asked: &Method,
        request: &HeaderMap,
    ) -> Result<Grant, Failure> {
        let mut grant = self.admit(asked, request)?;
        let names = || headers::tokens(request, &ACCESS_CONTROL_REQUEST_HEADERS);
        let allows = |name: HeaderName| self.headers.as_ref().is_none_or(|it| it.contains(&name));
        if let Some(name) = names().find(|name| !HeaderName::from_bytes(name).is_ok_and(allows)) {
            return Err(refusal("header", name, "headers"));
        }
        let methods = self.methods.as_deref().unwrap_or(std::slice::from_ref(asked));
        let methods = list(methods.iter().map(|method| method.as_str().as_bytes()));
        grant.extend(methods.map(|methods| (ACCESS_CONTROL_ALLOW_METHODS, methods)));
        // List the names, because browsers do not let `*` cover `Authorization`.
        grant.extend(list(names()).map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names)));
        grant.extend(self.max_age.clone().map(|seconds| (ACCESS_CONTROL_MAX_AGE, seconds)));
        Ok(grant)
    }

    fn admit(&self, method: &Method, request: &HeaderMap) -> Result<Grant, Failure> {
        let mut lines = request.get_all(ORIGIN).iter();
        let (Some(origin), None) = (lines.next(), lines.next()) else {
            return Err(Failure::new(Kind::Forbidden, "the request has several origins (CORS)"));
        };
        let text = origin.to_str().unwrap_or_default();
        let allowed = match self.origins.iter().find(|pattern| pattern.matches(text)) {
            Some(OriginPattern::Any) => HeaderValue::from_static("*"),
            Some(_) => origin.clone(),
            None => return Err(refusal("origin", origin.as_bytes(), "origins")),
        };
        if self.methods.as_ref().is_some_and(|methods| !methods.contains(method)) {
            return Err(refusal("method", method.as_str().as_bytes(), "methods"));
        }
        let mut grant = vec![(ACCESS_CONTROL_ALLOW_ORIGIN, allowed)];
        if self.credentials {
            grant.push((ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true")));
        }
        Ok(grant)
    }
}

fn methods(names: &Located<Vec<Located<String>>>) -> Result<Option<Vec<Method>>, ConfigError> {
    if names.is_empty() {
        let error = names.location.error("methods: the list is empty");
        return Err(error.with_fix("list the methods, or remove the key to allow any"));
    }
    let method = |name: &Located<String>| {
        let fix = "write a list like [\"GET\", \"POST\"]";
        let refuse = |_| name.location.error("methods: this is not a method").with_fix(fix);
        name.to_ascii_uppercase().parse().map_err(refuse)
    };
    let methods: Vec<Method> = names.iter().map(method).collect::<Result<_, _>>()?;
    Ok(Some(methods).filter(|methods| !methods.iter().any(|method| method == "*")))
}

/// Joins `members` into a comma-separated header value. `None` if there are none.
pub(super) fn list<'a>(members: impl Iterator<Item = &'a [u8]>) -> Option<HeaderValue> {
    let joined = members.collect::<Vec<_>>().join(&b", "[..]);
    HeaderValue::try_from(joined).ok().filter(|value| !value.is_empty())
}

fn refusal(what: &str, sent: &[u8], key: &str) -> Failure {
    const MAX_QUOTED: usize = 200;
    let sent = sent[..sent.len().min(MAX_QUOTED)].escape_ascii();
    Failure::new(Kind::Forbidden, format!("the {what} {sent} is not in the CORS policy's `{key}`"))
}
