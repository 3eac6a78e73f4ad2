//! `SecurityWebFilterChain` and `SecurityFilterChain` beans.

use std::collections::HashMap;
use std::rc::Rc;

use super::Beans;
use super::beans::Bean;
use super::endpoints::METHODS;
use super::tokens::Authorities;
use super::value::{Call, Value};
use crate::import::spring::management;
use crate::import::spring::remark::{Place, Remark, Translated};
use crate::import::spring::source::tree::Node;

/// The methods of `ServerHttpSecurity` and `HttpSecurity` that decide nothing about access.
const HARMLESS: [&str; 10] = [
    "anonymous",
    "build",
    "exceptionHandling",
    "headers",
    "logout",
    "oauth2Client",
    "requestCache",
    "servletApi",
    "sessionManagement",
    "securityContext",
];
/// The others. Any further name belongs to the part that one of these began.
const PARTS: [&str; 28] = [
    "addFilter",
    "addFilterAfter",
    "addFilterAt",
    "addFilterBefore",
    "antMatcher",
    "apply",
    "authenticationManager",
    "authenticationProvider",
    "authorizeExchange",
    "authorizeHttpRequests",
    "authorizeRequests",
    "cors",
    "csrf",
    "formLogin",
    "httpBasic",
    "oauth2Login",
    "oauth2ResourceServer",
    "oidcLogout",
    "redirectToHttps",
    "rememberMe",
    "requiresChannel",
    "saml2Login",
    "securityContextRepository",
    "securityMatcher",
    "securityMatchers",
    "userDetailsService",
    "with",
    "x509",
];
/// Within a part, these take a lambda that sets more of it.
const NESTED: [&str; 3] = ["jwt", "opaqueToken", "authorizationEndpoint"];
const MAX_NESTING: usize = 16;

pub(crate) struct Chain {
    pub(crate) name: String,
    pub(crate) place: Place,
    /// The requests that it is for. None for all.
    pub(crate) scope: Option<Scope>,
    /// The first that matches decides, and a request that none matches is refused.
    pub(crate) rules: Vec<Rule>,
    /// Set if it takes bearer tokens, with the converter's work if it has one.
    pub(crate) tokens: Option<Option<Translated<Authorities>>>,
    /// Set if it logs browsers in, with the parameters that it adds for the login page.
    pub(crate) login: Option<Vec<(String, String)>>,
    pub(crate) has_back_channel: bool,
    /// Set unless it is turned off, with the requests that need no CSRF token.
    pub(crate) csrf: Option<Vec<Pattern>>,
    pub(crate) needs_https: bool,
    /// The names of the project's filters that it runs.
    pub(crate) custom: Vec<String>,
    /// Each is a reason to close all that it covers.
    pub(crate) unknown: Vec<Remark>,
}

pub(crate) struct Scope {
    pub(crate) patterns: Vec<Pattern>,
    pub(crate) is_negated: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Pattern {
    /// Empty for any.
    pub(crate) paths: Vec<String>,
    pub(crate) method: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Rule {
    /// One must match. None if they are not understood.
    pub(crate) patterns: Option<Vec<Pattern>>,
    pub(crate) access: Access,
    pub(crate) place: Place,
}

#[derive(Clone, PartialEq)]
pub(crate) enum Access {
    Anyone,
    Nobody,
    Authenticated,
    /// With one of these authorities.
    Granted(Vec<String>),
    Unknown,
}

impl Chain {
    /// One that lets in whoever is authenticated.
    pub(crate) fn new(name: &str, place: &Place) -> Self {
        Self {
            name: name.into(),
            place: place.clone(),
            scope: None,
            rules: vec![Rule::for_all(Access::Authenticated, place)],
            tokens: None,
            login: None,
            has_back_channel: false,
            csrf: None,
            needs_https: false,
            custom: Vec::new(),
            unknown: Vec::new(),
        }
    }
}

impl Rule {
    pub(crate) fn for_all(access: Access, place: &Place) -> Self {
        Self { patterns: Some(vec![Pattern::default()]), access, place: place.clone() }
    }
}

/// A method of the builder, and the calls that set it up, in a lambda or after it.
type Part<'a> = (Rc<Call<'a>>, Vec<Rc<Call<'a>>>);

impl<'a> Beans<'a> {
    /// In the order in which Spring tries them.
    pub(super) fn chains(&self, decoder: &mut Node) -> Vec<Chain> {
        let beans = self.code.beans_of(&["SecurityWebFilterChain", "SecurityFilterChain"]);
        beans.iter().map(|bean| self.chain(bean, beans.len() > 1, decoder)).collect()
    }

    fn chain(&self, bean: &Bean<'a>, has_rivals: bool, decoder: &mut Node) -> Chain {
        let code = &self.code;
        let mut chain = Chain::new(&code.bean_name(bean), bean.place);
        chain.csrf = Some(Vec::new());
        let (mut rules, mut has_rules) = (Vec::new(), false);
        let ((), doubt) = code.watch(|| {
            let calls = code.log(&code.certain_value(bean));
            let is_builder = calls
                .first()
                .is_some_and(|it| it.owner.ends_with("HttpSecurity") && !it.is_passed_on.get());
            if !is_builder || (has_rivals && code.order_of(bean).is_none()) {
                code.doubt(bean.place);
            }
            for (head, calls) in self.parts(calls.get(1..).unwrap_or_default()) {
                if head.name.starts_with("authorize") {
                    has_rules = true;
                    rules.extend(self.rules(&calls));
                } else if let Err(remark) = self.add_part(&head, &calls, &mut chain, decoder) {
                    chain.unknown.push(remark);
                }
            }
        });
        chain.rules =
            if has_rules { rules } else { vec![Rule::for_all(Access::Anyone, bean.place)] };
        if let Some(place) = doubt {
            chain.scope = None;
            chain
                .unknown
                .push(place.todo(format!("what {} asks depends on this line", code.label(bean))));
        }
        chain
    }

    fn parts(&self, calls: &[Rc<Call<'a>>]) -> Vec<Part<'a>> {
        let (mut parts, mut part_of): (Vec<Part<'a>>, HashMap<usize, usize>) = Default::default();
        for call in calls {
            let name = call.name.as_str();
            let earlier = call.on.and_then(|receiver| part_of.get(&receiver).copied());
            let index = earlier.filter(|_| !PARTS.contains(&name) && !HARMLESS.contains(&name));
            let index = index.unwrap_or_else(|| {
                parts.push((call.clone(), Vec::new()));
                parts.len() - 1
            });
            let (head, inner) = &mut parts[index];
            if head.number != call.number {
                self.flatten(call, inner, 0);
            } else if !name.starts_with("addFilter")
                && !name.ends_with("Matcher")
                && !HARMLESS.contains(&name)
            {
                let given = call
                    .arguments
                    .first()
                    .into_iter()
                    .flat_map(|it| self.code.configure(it, &call.place));
                given.for_each(|call| self.flatten(&call, inner, 0));
            }
            // With an argument, the method returns the builder and not the part.
            if head.number != call.number || call.arguments.is_empty() {
                part_of.insert(call.number, index);
            }
        }
        parts
    }

    fn flatten(&self, call: &Rc<Call<'a>>, into: &mut Vec<Rc<Call<'a>>>, depth: usize) {
        if call.name != "and" {
            into.push(call.clone());
        }
        if let [function] = &call.arguments[..]
            && NESTED.contains(&call.name.as_str())
            && depth < MAX_NESTING
        {
            let inner = self.code.configure(function, &call.place);
            inner.iter().for_each(|call| self.flatten(call, into, depth + 1));
        }
    }

    fn add_part(
        &self,
        head: &Call<'a>,
        calls: &[Rc<Call<'a>>],
        chain: &mut Chain,
        decoder: &mut Node,
    ) -> Translated<()> {
        let (name, place) = (head.name.as_str(), &head.place);
        let remark = |remark| self.code.root.reader.remark(remark);
        let unknown = |call: &Call<'_>| call.place.todo(format!("{} is not understood", call.name));
        if calls.first().is_some_and(|call| call.name == "disable") {
            chain.csrf.take_if(|_| name == "csrf");
            return Ok(());
        }
        match name {
            "headers" => remark(place.note("headers is left out; list secure-headers in [defaults] to have some")),
            _ if HARMLESS.contains(&name) => {}
            "securityContextRepository" if head.first().call().is_some_and(|it| it.owner.starts_with("NoOp")) => {}
            "securityMatcher" | "antMatcher" => chain.scope = Some(self.scope(head).ok_or_else(|| unknown(head))?),
            "redirectToHttps" | "requiresChannel" => chain.needs_https = true,
            "oidcLogout" => chain.has_back_channel = true,
            "httpBasic" | "formLogin" => remark(place.todo(format!(
                "{name} is not translated, so its users cannot get in; write basic-auth or oidc-login"
            ))),
            "cors" => {
                let source = calls.iter().find(|call| call.name == "configurationSource");
                self.cors_source.replace(source.map(|call| (call.first(), call.place.clone())));
            }
            "csrf" => {
                let ignored = calls.iter().filter(|call| call.name.starts_with("ignoring"));
                chain.csrf = Some(ignored.filter_map(|call| self.patterns(call, 0)).flatten().collect());
            }
            "oauth2ResourceServer" => self.resource_server(head, calls, chain, decoder)?,
            "oauth2Login" => chain.login = Some(self.login(calls).map_err(&unknown)?),
            _ if name.starts_with("addFilter") => chain.custom.push(self.custom_filter(&head.first(), place).name),
            _ => return Err(unknown(head)),
        }
        Ok(())
    }

    fn resource_server(
        &self,
        head: &Call<'a>,
        calls: &[Rc<Call<'a>>],
        chain: &mut Chain,
        jwt: &mut Node,
    ) -> Translated<()> {
        let code = &self.code;
        let bean = |types: &[&str]| {
            let bean = *code.beans_of(types).first()?;
            Some((code.certain_value(&bean), bean.place.clone()))
        };
        let kind = if self.project.is_mvc() {
            "JwtAuthenticationConverter"
        } else {
            "ReactiveJwtAuthenticationConverter"
        };
        let (mut converter, mut decoder) =
            (bean(&[kind]), bean(&["ReactiveJwtDecoder", "JwtDecoder"]));
        chain.tokens = Some(None);
        for call in calls {
            let given = Some((call.first(), call.place.clone()));
            match (call.name.as_str(), call.first().text()) {
                ("jwt" | "opaqueToken" | "authenticationEntryPoint" | "accessDeniedHandler", _) => {
                }
                ("jwtAuthenticationConverter", _) => converter = given,
                ("jwtDecoder" | "decoder", _) => decoder = given,
                ("jwkSetUri", Some(uri)) => jwt.set("jwk-set-uri", uri, &call.place),
                (name, _) => return Err(call.place.todo(format!("{name} is not understood"))),
            }
        }
        if calls.iter().any(|call| call.name == "opaqueToken") {
            let own = bean(&["ReactiveOpaqueTokenIntrospector", "OpaqueTokenIntrospector"]);
            return own.map_or(Ok(()), |_| Err(head.place.todo("its introspector is Java code")));
        }
        chain.tokens =
            Some(converter.map(|(converter, place)| self.authorities(&converter, &place)));
        decoder.map_or(Ok(()), |(decoder, place)| self.decoder(&decoder, jwt, &place))
    }

    /// Gives the login page's parameters, or the call that is not understood.
    fn login<'c>(&self, calls: &'c [Rc<Call<'a>>]) -> Result<Vec<(String, String)>, &'c Call<'a>> {
        let mut parameters = Vec::new();
        for call in calls {
            match call.name.as_str() {
                "authorizationEndpoint"
                | "authorizedClientRepository"
                | "authorizationRequestRepository" => {}
                "authorizationRequestResolver" => {
                    let inner =
                        self.code.watch(|| self.code.explore(&call.first(), &["resolve"])).0;
                    for put in inner.iter().filter(|call| call.name == "put") {
                        let Some([name, value]) =
                            put.texts().and_then(|it| <[_; 2]>::try_from(it).ok())
                        else {
                            return Err(call);
                        };
                        parameters.push((name, value));
                    }
                }
                name if name.ends_with("Handler")
                    || name.ends_with("Url")
                    || name == "loginPage" =>
                {
                    let text =
                        format!("{name} is left out: a login ends on the page that was asked for");
                    self.code.root.reader.remark(call.place.note(text));
                }
                _ => return Err(call),
            }
        }
        Ok(parameters)
    }

    fn rules(&self, calls: &[Rc<Call<'a>>]) -> Vec<Rule> {
        let rule = |pair: &[Rc<Call<'a>>]| {
            let (matcher, place) = (&pair[0], pair[0].place.clone());
            let Some(call) = pair.get(1).filter(|call| call.on == Some(matcher.number)) else {
                return Rule { patterns: None, access: Access::Unknown, place };
            };
            let prefixed =
                |roles: Vec<String>| roles.iter().map(|role| format!("ROLE_{role}")).collect();
            let access = match (call.name.as_str(), call.texts()) {
                ("permitAll", _) => Access::Anyone,
                ("denyAll", _) => Access::Nobody,
                ("authenticated" | "fullyAuthenticated", _) => Access::Authenticated,
                ("hasRole" | "hasAnyRole", Some(roles)) => Access::Granted(prefixed(roles)),
                ("hasAuthority" | "hasAnyAuthority", Some(all)) => Access::Granted(all),
                _ => Access::Unknown,
            };
            // Only a servlet's forwards and error pages are of these types, and no client's request.
            let is_internal = matcher.name == "dispatcherTypeMatchers"
                && matcher.items().iter().all(|it| it.word().is_some_and(|it| it != "REQUEST"));
            let patterns = if is_internal { Some(Vec::new()) } else { self.patterns(matcher, 0) };
            Rule { patterns, access, place }
        };
        calls.chunks(2).map(rule).collect()
    }

    fn scope(&self, matcher: &Call<'a>) -> Option<Scope> {
        let first = matcher.first();
        let negation = first.call().filter(|call| call.name.starts_with("Negated"));
        let patterns = self.patterns(negation.map_or(matcher, |call| call), 0)?;
        Some(Scope { patterns, is_negated: negation.is_some() })
    }

    /// Of a call that takes paths and a method, or other matchers of which one must match.
    fn patterns(&self, call: &Call<'a>, depth: usize) -> Option<Vec<Pattern>> {
        let name = call.name.as_str();
        let takes_paths = [
            "pathMatchers",
            "antMatchers",
            "antMatcher",
            "mvcMatchers",
            "matchers",
            "requestMatchers",
            "securityMatcher",
        ]
        .contains(&name)
            || ["Or", "ignoring", "PathPatternParser", "AntPath"]
                .iter()
                .any(|start| name.starts_with(start))
            || (name.starts_with("Negated") && depth == 0);
        match name {
            "anyExchange" | "anyRequest" => return Some(vec![Pattern::default()]),
            "to" | "toAnyEndpoint" if call.owner == "EndpointRequest" => {
                return self.endpoint_patterns(call);
            }
            _ if !takes_paths || depth > MAX_NESTING => return None,
            _ => {}
        }
        let (mut own, mut all) = (Pattern::default(), Vec::new());
        for item in call.items() {
            match (&item, item.word()) {
                (Value::Call(inner), _) => all.extend(self.patterns(inner, depth + 1)?),
                (_, Some(method)) if METHODS.contains(&method.as_str()) => {
                    own.method = Some(method)
                }
                (Value::Text(_), Some(path)) => own.paths.push(path),
                _ => return None,
            }
        }
        // An empty array of paths matches nothing.
        let is_any_path = own.method.is_some() && call.arguments.len() == 1;
        all.extend((is_any_path || !own.paths.is_empty()).then_some(own));
        Some(all)
    }

    fn endpoint_patterns(&self, call: &Call<'a>) -> Option<Vec<Pattern>> {
        let base = management::base_path(self.code.root);
        let id = |item: Value<'_>| match item {
            Value::Name(class) => Some(class.strip_suffix("Endpoint")?.to_lowercase()),
            other => other.text(),
        };
        let ids = call.items().into_iter().map(id).collect::<Option<Vec<_>>>()?;
        let paths = match ids.is_empty() {
            true => management::exposed_paths(self.code.root),
            false => ids.iter().map(|id| format!("{base}/{id}/**")).collect(),
        };
        Some(vec![Pattern { paths, method: None }])
    }
}
