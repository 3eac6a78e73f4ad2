//! Kotlin, Groovy and Scala are not parsed. Whatever their code may guard is closed.

use super::custom::{self, CustomFilter, Reach};
use super::{Application, JavaRoute, RouteKind, definitions};
use crate::import::spring::project::Source;
use crate::import::spring::remark::Place;
use crate::import::spring::setting::Setting;

const SECURITY: [&str; 5] = [
    "HttpSecurity",
    "SecurityWebFilterChain",
    "SecurityFilterChain",
    "JwtDecoder",
    "EnableWebFluxSecurity",
];
const ROUTES: [&str; 4] =
    ["RouteLocator", "RouteLocatorBuilder", "RouteDefinitionRepository", "GatewayRouterFunctions"];
const ENDPOINTS: [&str; 4] = ["RestController", "Controller", "RouterFunction", "coRouter"];

pub(super) fn search(source: &Source, root: Setting<'_>, application: &mut Application) {
    let find = |is_wanted: &dyn Fn(&str) -> bool| first_word(source, is_wanted);
    let unread = "only Java is read";
    if let Some((place, class, _)) = find(&custom::is_global_filter) {
        application.custom.push(CustomFilter::new(class, place, Reach::Everything));
    }
    if let Some((place, class, word)) = find(&|word| SECURITY.iter().any(|it| word.ends_with(it))) {
        let cause = format!("{class} uses {word}, and {unread}; write its rules in [defaults]");
        application.unknown_guards.push(place.todo(cause));
    }
    if let Some((place, class, _)) = find(&|word| ROUTES.contains(&word)) {
        let cause = format!("{class} builds routes, and {unread}; write them in place of this one");
        let node = definitions::unknown_route(&cause, &place);
        application.routes.push(JavaRoute { node, kind: RouteKind::Gateway });
    }
    if let Some((place, class, _)) = find(&|word| ENDPOINTS.contains(&word)) {
        let cause =
            format!("{class} answers requests itself, and {unread}; write a route for each");
        root.reader.remark(place.todo(cause));
    }
    if let Some((place, class, _)) = find(&|word| word == "CorsConfiguration") {
        application.cors = Err(place.todo(format!("{class} has a CORS policy, and {unread}")));
    }
    if let Some((place, class, _)) = find(&|word| word == "KeyResolver") {
        let cause = format!("{class} has a KeyResolver, and {unread}");
        application.limiters.default_key = Some(Err(place.todo(cause)));
    }
}

/// The first wanted name in the code, with its place and the class that it is in or annotates.
fn first_word<'a>(
    source: &'a Source,
    is_wanted: &dyn Fn(&str) -> bool,
) -> Option<(Place, String, &'a str)> {
    let mut class = source.path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let mut aliased = None;
    for (index, line) in source.text.lines().enumerate() {
        let words = Vec::from_iter(
            line.split(|it: char| !it.is_alphanumeric()).filter(|it| !it.is_empty()),
        );
        if let Some([_, name]) = words.windows(2).find(|it| ["class", "object"].contains(&it[0])) {
            class = (*name).into();
        }
        let Some(word) = words.iter().copied().find(|word| is_wanted(word)) else { continue };
        let found = (Place { file: source.path.clone(), line: index + 1 }, class.clone(), word);
        if words[0] != "import" {
            return Some(found);
        }
        aliased.get_or_insert(found);
    }
    // An import may give the type another name.
    aliased
}
