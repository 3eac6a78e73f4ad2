//! CORS beans, in the shape of `globalcors.cors-configurations`.

use std::rc::Rc;

use super::Beans;
use super::value::{Call, Value};
use crate::import::spring::remark::{Place, Remark, Translated};
use crate::import::spring::source::tree::Node;

const PERMIT_DEFAULTS: [(&str, &str); 4] = [
    ("allowed-origins", "*"),
    ("allowed-methods", "GET,HEAD,POST"),
    ("allowed-headers", "*"),
    ("max-age", "1800"),
];

impl<'a> Beans<'a> {
    pub(super) fn cors(&self) -> Translated<Node> {
        let code = &self.code;
        let mut tree = Node::new("", code.root.place);
        let mut beans = code.beans_of(&["CorsWebFilter", "CorsFilter"]);
        // Only Spring Security asks a source by itself.
        if beans.is_empty() && self.project.has_security() != Some(false) {
            beans = code.beans_of(&["CorsConfigurationSource", "UrlBasedCorsConfigurationSource"]);
        }
        let in_chain = self.cors_source.take().filter(|_| beans.is_empty());
        let sources =
            beans.iter().map(|bean| (code.watch(|| code.certain_value(bean)), bean.place.clone()));
        for ((source, doubt), place) in
            sources.chain(in_chain.map(|(it, place)| ((it, None), place)))
        {
            let (known, later_doubt) = code.watch(|| self.source(&source, &mut tree, &place));
            let doubt = doubt.or(later_doubt).or(known.is_none().then_some(place));
            doubt.map_or(Ok(()), |place| Err(not_understood(&place)))?;
        }
        for bean in code.beans_of(&["WebFluxConfigurer", "WebMvcConfigurer"]) {
            let (registry, doubt) = code.watch(|| {
                let registry = code.unknown("", bean.place);
                match code.bean_value(&bean) {
                    Value::Instance(this) => {
                        let arguments = vec![registry.clone()];
                        let (class, method) =
                            code.method_of(this.class, "addCorsMappings", &arguments)?;
                        code.invoke(class, Some(&this), method, arguments)
                    }
                    anonymous => code.apply(&anonymous, vec![registry.clone()], bean.place),
                };
                Some(code.log(&registry)).filter(|log| log.iter().any(|it| it.name == "addMapping"))
            });
            let Some(calls) = registry else { continue };
            if !self.project.is_mvc() {
                let text = "addCorsMappings is left out: Spring applies it to controllers, and to no route";
                code.root.reader.remark(bean.place.note(text));
            } else if doubt.is_some() || mappings(&calls, &mut tree).is_none() {
                return Err(not_understood(doubt.as_ref().unwrap_or(bean.place)));
            }
        }
        Ok(tree)
    }

    fn source(&self, value: &Value<'a>, tree: &mut Node, place: &Place) -> Option<()> {
        let code = &self.code;
        let filter = value.call().filter(|call| call.name.ends_with("Filter"));
        let source = filter.map_or_else(|| value.clone(), |filter| filter.first());
        if let Value::Function(_) = source {
            let made = code.apply(&source, vec![code.unknown("", place)], place);
            return self.configuration("/**", &made, tree);
        }
        let calls = code.log(&source);
        let (root, rest) = calls.split_first()?;
        (root.name == "UrlBasedCorsConfigurationSource").then_some(())?;
        rest.iter().try_for_each(|call| match (call.name.as_str(), &call.arguments[..]) {
            ("registerCorsConfiguration", [pattern, made]) => {
                self.configuration(&pattern.text()?, made, tree)
            }
            _ => None,
        })
    }

    fn configuration(&self, pattern: &str, made: &Value<'a>, tree: &mut Node) -> Option<()> {
        let calls = self.code.log(made);
        let (root, setters) = calls.split_first()?;
        (root.name == "CorsConfiguration" && root.arguments.is_empty()).then_some(())?;
        policy(pattern, setters, &root.place, tree)
    }
}

fn not_understood(place: &Place) -> Remark {
    place.todo("the CORS policy depends on this line")
}

/// `addMapping` starts with Spring's permissive defaults.
fn mappings(calls: &[Rc<Call<'_>>], tree: &mut Node) -> Option<()> {
    for calls in calls[1..].chunk_by(|_, next| next.name != "addMapping") {
        policy(&calls[0].first().text()?, calls, &calls[0].place, tree)?;
    }
    Some(())
}

fn policy(pattern: &str, setters: &[Rc<Call<'_>>], place: &Place, tree: &mut Node) -> Option<()> {
    let mut values: Vec<(String, String)> = Vec::new();
    let mut has_defaults = false;
    for setter in setters {
        let words = setter.items().iter().map(Value::word).collect::<Option<Vec<_>>>()?.join(",");
        let name = setter.name.to_lowercase();
        let (key, is_added) = match (name.strip_prefix("add"), name.trim_start_matches("set")) {
            (Some("mapping"), _) | (_, "applypermitdefaultvalues") => {
                has_defaults = true;
                continue;
            }
            (Some(one), _) => (format!("{one}s"), true),
            (None, key) => (key.to_owned(), false),
        };
        match values.iter_mut().find(|(known, _)| *known == key) {
            Some((_, list)) if is_added => *list += &format!(",{words}"),
            Some((_, value)) => *value = words,
            None => values.push((key, words)),
        }
    }
    let has_patterns = values.iter().any(|(key, _)| key == "allowedoriginpatterns");
    let defaults = PERMIT_DEFAULTS.iter().skip(has_patterns.into()).filter(|_| has_defaults);
    for (key, value) in defaults.map(|it| (it.0.to_owned(), it.1.to_owned())).chain(values) {
        tree.set(&format!("[{pattern}].{key}"), value, place);
    }
    Some(())
}
