//! The discovery locator, which gives each registered service a route.

use toml::Table;

use super::definition::{Definition, UNTRANSLATED};
use super::discovery::Discovery;
use super::output::{TableExt, table};
use super::setting::Setting;
use super::source::tree::Node;
use super::{Context, GATEWAY};

/// What Spring does with a service unless the files say otherwise.
const PATH: &str = "'/'+serviceId+'/**'";
const REWRITE: [&str; 2] = ["'/'+serviceId+'/?(?<remaining>.*)'", "'/${remaining}'"];

pub(super) struct Locator<'a> {
    settings: Setting<'a>,
    is_lower_case: bool,
    is_eureka: bool,
    /// `[discovery.eureka] routes` does the same.
    is_native: bool,
}

impl<'a> Locator<'a> {
    /// None if it is off.
    pub(super) fn new(
        context: Context<'a>,
        discovery: &Discovery<'_>,
        has_all_defaults: bool,
    ) -> Option<Self> {
        let settings = context.root.at(GATEWAY).at("discovery.locator");
        settings.mark_read();
        settings.at("enabled").flag().filter(|is_on| *is_on)?;
        if context.project.is_mvc() || (context.project.build.is_seen && !discovery.has_registry())
        {
            settings
                .note("this is left out: Spring's locator needs the WebFlux server and a registry");
            return None;
        }
        if settings.at("include-expression").is_set() {
            settings.todo(
                "the locator is off, since Java works out its include-expression; write the routes",
            );
            return None;
        }
        let has_rules =
            ["url-expression", "predicates", "filters"].iter().any(|it| settings.at(it).is_set());
        let is_lower_case = settings.at("lower-case-service-id").flag() == Some(true);
        let is_eureka = discovery.is_eureka();
        Some(Self {
            settings,
            is_lower_case,
            is_eureka,
            is_native: is_eureka && has_all_defaults && !has_rules,
        })
    }

    /// `before` is the first route that Spring tries after the locator's.
    pub(super) fn table(&self, before: Option<&str>) -> Option<Table> {
        let mut routes = table!("lower-case" => self.is_lower_case, "include" => "*");
        routes.set_some("before", before);
        self.is_native.then_some(routes)
    }

    /// Otherwise, its routes are written out for the services that the other routes name.
    pub(super) fn routes(&self, services: &[String]) -> Vec<Node> {
        if self.is_native {
            return Vec::new();
        }
        let text = "the locator's routes are written out for the services that other routes name; \
                    add one for each further service";
        if services.is_empty() {
            self.settings.todo(text)
        } else {
            self.settings.note(text)
        }
        let route = |service: &String| {
            let id = match (self.is_lower_case, self.is_eureka) {
                (true, _) => service.to_lowercase(),
                (false, true) => service.to_uppercase(),
                (false, false) => service.clone(),
            };
            self.route(service, &id)
        };
        services.iter().map(route).collect()
    }

    fn route(&self, service: &str, id: &str) -> Node {
        let place = self.settings.place;
        let mut route = Node::new("", place);
        route.set("id", format!("service-{}", service.to_lowercase()), place);
        route.set("uri", format!("lb://{service}"), place);
        let defaults = [("predicates", "Path", &[PATH][..]), ("filters", "RewritePath", &REWRITE)];
        for (list, name, values) in defaults {
            let own = Definition::all_in(self.settings.at(list));
            let mut all = Vec::from_iter(own.iter().map(|it| (it.name.clone(), it.written())));
            if all.is_empty() {
                all.push((
                    name.into(),
                    values.iter().map(|it| (String::new(), (*it).into())).collect(),
                ));
            }
            for (name, arguments) in all {
                let mut item = Node::new("", place);
                item.set("name", name, place);
                for (index, (key, expression)) in arguments.iter().enumerate() {
                    match evaluate(expression, id) {
                        Some(value) => item.set(&format!("args.{key}.{index}"), value, place),
                        None => item.set(UNTRANSLATED, "Java works out an argument", place),
                    }
                }
                route.append(list, item);
            }
        }
        route
    }
}

/// An expression that joins texts and `serviceId`, or a number.
fn evaluate(expression: &str, service: &str) -> Option<String> {
    let mut value = String::new();
    // Every second piece is within quotes.
    for (index, piece) in expression.split('\'').enumerate() {
        if index % 2 == 1 {
            value += piece;
            continue;
        }
        for term in piece.split('+').map(str::trim).filter(|term| !term.is_empty()) {
            value += &match term {
                "serviceId" => service.to_owned(),
                "serviceId.toLowerCase()" => service.to_lowercase(),
                number => number.parse::<u32>().ok()?.to_string(),
            };
        }
    }
    Some(value)
}
