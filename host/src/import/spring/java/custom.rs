//! The project's own filters. None is translated: each closes what it covers.

use super::Beans;
use super::beans::Bean;
use super::definitions::Item;
use super::tokens::SharedSecret;
use super::value::{Function, Value};
use crate::import::spring::remark::{Place, Remark};

const FACTORY: &str = "GatewayFilterFactory";
/// Beside the types whose names end in `Filter`.
const GLOBAL: [&str; 5] = [
    "FilterRegistrationBean",
    "GenericFilterBean",
    "HandlerInterceptor",
    "WebHandlerDecorator",
    "HttpHandlerDecoratorFactory",
];
/// These refuse nothing, are translated, or run only where a route names them.
const NOT_GLOBAL: [&str; 12] = [
    "CharacterEncodingFilter",
    "CommonsRequestLoggingFilter",
    "CorsFilter",
    "CorsWebFilter",
    "FileFilter",
    "FilenameFilter",
    "ForwardedHeaderFilter",
    "GatewayFilter",
    "HiddenHttpMethodFilter",
    "MeterFilter",
    "OrderedGatewayFilter",
    "TurboFilter",
];
/// Only a servlet container runs these.
const SERVLET: [&str; 5] = [
    "Filter",
    "FilterRegistrationBean",
    "GenericFilterBean",
    "HandlerInterceptor",
    "OncePerRequestFilter",
];
/// Beans that change who is let in, and that no chain has to name.
const GUARDS: [&str; 7] = [
    "WebSecurityConfigurerAdapter",
    "OAuth2UserService",
    "OidcUserService",
    "OidcReactiveOAuth2UserService",
    "AuthorizeExchangeSpecPostProcessor",
    "HttpSecurityPostProcessor",
    "InterceptUrlRegistryPostProcessor",
];

pub(crate) struct CustomFilter {
    /// Its class, with the method that makes it if it has no class of its own.
    pub(crate) label: String,
    pub(crate) place: Place,
    pub(crate) reach: Reach,
    pub(crate) settings: Vec<CustomSetting>,
    /// The settings that a shortcut in YAML gives, in their order.
    pub(crate) shortcut: Vec<String>,
    /// If it checks tokens with a secret that it shares with their issuer.
    pub(crate) secret: Option<SharedSecret>,
    order: i64,
}

#[derive(PartialEq)]
pub(crate) enum Reach {
    Everything,
    /// The routes that have a filter of this name.
    Named(String),
}

pub(crate) struct CustomSetting {
    /// As in Java.
    pub(crate) name: String,
    pub(crate) type_name: String,
    /// What `@Value` gives it.
    pub(crate) value: Option<String>,
}

impl CustomFilter {
    pub(super) fn new(label: String, place: Place, reach: Reach) -> Self {
        Self {
            label,
            place,
            reach,
            settings: Vec::new(),
            shortcut: Vec::new(),
            secret: None,
            order: 0,
        }
    }
}

pub(super) fn is_global_filter(type_name: &str) -> bool {
    let is_filter = type_name.ends_with("Filter") && type_name.starts_with(char::is_uppercase);
    (is_filter && !NOT_GLOBAL.contains(&type_name)) || GLOBAL.contains(&type_name)
}

impl<'a> Beans<'a> {
    pub(super) fn find_custom_filters(&self, unknown_guards: &mut Vec<Remark>) {
        let (code, mut found) = (&self.code, Vec::new());
        let makers = Vec::from_iter(code.all_beans().iter().filter(|it| it.method.is_some()));
        for bean in code.all_beans() {
            // The project's own names say nothing of what a class is.
            let mut types = code.types_of(bean);
            types.retain(|name| code.class_named(name, bean.class).is_none());
            let runs = |name: &&str| !SERVLET.contains(name) || !self.project.is_webflux();
            let is_global = types.iter().copied().filter(runs).any(is_global_filter);
            let is_factory = types.iter().any(|name| name.ends_with(FACTORY));
            let is_guard = types.iter().any(|name| GUARDS.iter().any(|it| name.ends_with(it)));
            let class = &code.classes[bean.class];
            let is_made =
                || makers.iter().any(|it| it.method.is_some_and(|it| it.returns == class.name));
            if !(is_global || is_factory || is_guard) || (bean.method.is_none() && is_made()) {
                continue;
            }
            let label = code.label(bean);
            if !bean.may_be_present() {
                let text =
                    format!("{label} is left out, since a profile or a property turns it off");
                code.root.reader.remark(bean.place.note(text));
            } else if is_guard {
                let cause =
                    format!("{label} may refuse any request; write what it does in [defaults]");
                unknown_guards.push(bean.place.todo(cause));
            } else {
                found.extend(self.describe(bean, is_global));
            }
        }
        // A bean's method may return a class that is also found by itself.
        found.sort_by(|a, b| (a.order, &a.place).cmp(&(b.order, &b.place)));
        found.dedup_by(|a, b| a.place == b.place && a.label == b.label);
        self.custom.replace(found);
    }

    fn describe(&self, bean: &Bean<'a>, is_global: bool) -> Option<CustomFilter> {
        let code = &self.code;
        let value = code.watch(|| code.bean_value(bean)).0;
        let mut filter = self.filter_of(&value, code.label(bean), bean.place);
        let own = |name: &str| {
            let Value::Instance(this) = &value else { return None };
            let (class, method) = code.method_of(this.class, name, &[])?;
            Some(code.watch(|| code.invoke(class, Some(this), method, Vec::new())).0)
        };
        if is_global {
            let order = own("getOrder").and_then(|order| order.text()?.parse().ok());
            filter.order = order.or(code.order_of(bean)).unwrap_or(0);
            filter.reach = Reach::Everything;
            return Some(filter);
        }
        // One of Spring's own factories, made with other arguments, is still that filter.
        matches!(value, Value::Instance(_)).then_some(())?;
        let name = own("name").and_then(|name| name.text());
        filter.reach = Reach::Named(name.unwrap_or_else(|| filter.label.replace(FACTORY, "")));
        let shortcut = own("shortcutFieldOrder").into_iter().flat_map(|order| order.items());
        filter.shortcut = shortcut.filter_map(|name| name.text()).collect();
        Some(filter)
    }

    fn filter_of(&self, value: &Value<'a>, label: String, place: &Place) -> CustomFilter {
        let code = &self.code;
        let mut filter = CustomFilter::new(label.clone(), place.clone(), Reach::Named(label));
        filter.secret = self.shared_secret(value);
        let Value::Instance(this) = value else { return filter };
        let class = &code.classes[this.class];
        (filter.label, filter.place) = (class.name.clone(), class.place.clone());
        let config = class.type_arguments.first().and_then(|it| code.class_named(it, this.class));
        for field in
            config.into_iter().flat_map(|it| &code.classes[it].fields).filter(|it| !it.is_static)
        {
            let (name, type_name) = (field.name.clone(), field.type_name.clone());
            filter.settings.push(CustomSetting { name, type_name, value: None });
        }
        let parameters = class.constructors.iter().flat_map(|constructor| &constructor.parameters);
        for variable in class.fields.iter().chain(parameters) {
            let written = code.name_in(&variable.annotations, "Value", this.class);
            let Some(value) = written.and_then(|written| code.root.resolve(&written)) else {
                continue;
            };
            let (name, type_name) = (variable.name.clone(), variable.type_name.clone());
            if filter.settings.iter().all(|known| known.name != name) {
                filter.settings.push(CustomSetting { name, type_name, value: Some(value) });
            }
        }
        filter
    }

    /// For a route or a chain that is given this object. It is added to the custom filters.
    pub(super) fn custom_filter(&self, value: &Value<'a>, used_at: &Place) -> Item {
        let (class, place) = match value {
            Value::Instance(this) => (Some(this.class), &self.code.classes[this.class].place),
            Value::Function(function) => match &**function {
                Function::Lambda { scope, place, .. }
                | Function::Reference { scope, place, .. } => (Some(scope.class), place),
            },
            _ => (None, used_at),
        };
        let class = class.map_or("Filter", |class| &self.code.classes[class].name);
        let is_it = |it: &&CustomFilter| {
            it.place == *place || (it.label == class && it.reach != Reach::Everything)
        };
        let name_of = |filter: &CustomFilter| match &filter.reach {
            Reach::Named(name) => name.clone(),
            Reach::Everything => filter.label.clone(),
        };
        let known = self.custom.borrow().iter().find(is_it).map(name_of);
        let name = known.unwrap_or_else(|| {
            let label = match value {
                Value::Instance(_) => class.into(),
                _ => format!("{class}, line {}", place.line),
            };
            let filter = self.filter_of(value, label, place);
            name_of(self.custom.borrow_mut().push_mut(filter))
        });
        let item = Item::new(&name, [], used_at);
        if let Value::Function(function) = value { self.settings_in(function, item) } else { item }
    }
}
