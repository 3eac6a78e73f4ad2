//! Which beans the application has, given its profiles and properties.

use super::evaluate::Evaluator;
use super::objects::decapitalized;
use super::syntax::{Annotation, Annotations, Class, Method};
use super::value::Value;
use crate::import::spring::remark::Place;
use crate::import::spring::source::profiles;
use crate::import::spring::variables::is_mark;

const STEREOTYPES: [&str; 11] = [
    "Component",
    "Configuration",
    "Service",
    "Controller",
    "RestController",
    "SpringBootApplication",
    "SpringBootConfiguration",
    "AutoConfiguration",
    "EnableWebFluxSecurity",
    "EnableWebSecurity",
    "ConfigurationProperties",
];

/// A class that Spring makes an object of, or a `@Bean` method.
#[derive(Clone, Copy)]
pub(super) struct Bean<'a> {
    pub(super) class: usize,
    pub(super) method: Option<&'a Method>,
    pub(super) annotations: &'a Annotations,
    pub(super) place: &'a Place,
    pub(super) presence: Presence,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Presence {
    Absent,
    /// It depends on something that the importer cannot see.
    Unknown,
    Present,
}

impl From<bool> for Presence {
    fn from(is_present: bool) -> Self {
        if is_present { Self::Present } else { Self::Absent }
    }
}

impl Bean<'_> {
    pub(super) fn may_be_present(&self) -> bool {
        self.presence != Presence::Absent
    }
}

impl<'a> Evaluator<'a> {
    pub(super) fn all_beans(&self) -> &[Bean<'a>] {
        self.beans.get().map_or(&[], Vec::as_slice)
    }

    /// All that the code declares, the absent ones too, in the order of the files.
    pub(super) fn find_beans(&self) -> Vec<Bean<'a>> {
        let (classes, mut beans) = (self.classes, Vec::new());
        let (mut imported, mut packages) = (Vec::new(), Vec::new());
        for (index, class) in classes.iter().enumerate().filter(|it| !it.1.is_dependency) {
            let named = class.annotations.get("Import").and_then(|it| it.argument(&["value"]));
            imported.extend(named.into_iter().flat_map(|it| self.constant(it, index).items()));
            for name in ["SpringBootApplication", "ComponentScan"] {
                let Some(annotation) = class.annotations.get(name) else { continue };
                let keys = ["scanBasePackages", "basePackages", "value"];
                let named = self.words(annotation, &keys, index).filter(|it| !it.is_empty());
                packages.extend(named.unwrap_or_else(|| vec![class.package.clone()]));
            }
        }
        let is_imported = |class: &Class| {
            imported.iter().any(|it| matches!(it, Value::Name(name) if *name == class.name))
        };
        let is_scanned = |class: &Class| match packages.is_empty() {
            true => !class.is_dependency,
            false => packages.iter().any(|package| class.package.starts_with(package)),
        };
        for (index, class) in classes.iter().enumerate().filter(|(_, it)| !it.is_abstract) {
            let is_marked = STEREOTYPES.iter().any(|name| class.annotations.has(name));
            let outers = std::iter::successors(Some(index), |class| classes[*class].outer);
            let conditions = outers.map(|it| self.condition(&classes[it].annotations, it)).min();
            // A file in META-INF, or an annotation of the project's, may bring any class in.
            let is_found = is_imported(class) || (is_marked && is_scanned(class));
            let found = if is_found { Presence::Present } else { Presence::Unknown };
            let presence = conditions.unwrap_or(found).min(found);
            let Class { annotations, place, .. } = class;
            beans.push(Bean { class: index, method: None, annotations, place, presence });
            let methods = self.lineage(index).into_iter().flat_map(|it| &classes[it].methods);
            for method in methods.filter(|method| method.annotations.has("Bean")) {
                let Method { annotations, place, .. } = method;
                let presence = presence.min(self.condition(annotations, index));
                beans.push(Bean {
                    class: index,
                    method: Some(method),
                    annotations,
                    place,
                    presence,
                });
            }
        }
        beans
    }

    fn condition(&self, annotations: &'a Annotations, class: usize) -> Presence {
        let presence = |annotation: &'a Annotation| match annotation.name.as_str() {
            "Profile" => self.words(annotation, &["value"], class).and_then(|expressions| {
                let hold = expressions.iter().map(|it| profiles::hold(it, self.profiles));
                Some(hold.collect::<Option<Vec<bool>>>()?.contains(&true).into())
            }),
            "ConditionalOnProperty" => self.property_condition(annotation, class),
            "ConditionalOnWebApplication" => Some(Presence::Present),
            name => (!name.starts_with("Conditional")).then_some(Presence::Present),
        };
        let all = annotations.0.iter().map(|it| presence(it).unwrap_or(Presence::Unknown));
        all.min().unwrap_or(Presence::Present)
    }

    fn property_condition(&self, annotation: &'a Annotation, class: usize) -> Option<Presence> {
        let word = |key| Some(self.words(annotation, &[key], class)?.pop().unwrap_or_default());
        let (prefix, wanted) = (word("prefix")?, word("havingValue")?);
        let mut holds = true;
        for name in self.words(annotation, &["value", "name"], class)? {
            holds &= match self.root.at(&format!("{prefix}.{name}")).exact_text() {
                Some(value) if value.contains(is_mark) => return None,
                Some(value) if wanted.is_empty() => !value.eq_ignore_ascii_case("false"),
                Some(value) => value.eq_ignore_ascii_case(&wanted),
                None => word("matchIfMissing")? == "true",
            };
        }
        Some(holds.into())
    }

    /// Its own type, and each that the project's classes give it.
    pub(super) fn types_of(&self, bean: &Bean<'a>) -> Vec<&'a str> {
        let classes = self.classes;
        let own = bean.method.map_or(&classes[bean.class].name, |method| &method.returns);
        let class = bean.method.map_or(Some(bean.class), |_| self.class_named(own, bean.class));
        let above = class.into_iter().flat_map(|class| self.lineage(class));
        let above = above.flat_map(|class| &classes[class].supertypes);
        [own].into_iter().chain(above).map(String::as_str).collect()
    }

    /// Those that are not absent, by their `@Order`. Of classes, only those that Spring finds.
    pub(super) fn beans_of(&self, types: &[&str]) -> Vec<Bean<'a>> {
        let is_wanted = |bean: &&Bean<'a>| {
            let is_marked = || STEREOTYPES.iter().any(|name| bean.annotations.has(name));
            let is_bean =
                bean.method.is_some() || bean.presence == Presence::Present || is_marked();
            is_bean
                && bean.may_be_present()
                && self.types_of(bean).iter().any(|name| types.contains(name))
        };
        let all = self.all_beans();
        self.charge(all.len() / 16, self.root.place);
        let mut found = Vec::from_iter(all.iter().filter(is_wanted).copied());
        found.sort_by_key(|bean| self.order_of(bean).unwrap_or(i64::MAX));
        found
    }

    /// None if it has an `@Order` whose value is not known.
    pub(super) fn order_of(&self, bean: &Bean<'a>) -> Option<i64> {
        let Some(order) = bean.annotations.get("Order") else { return Some(i32::MAX.into()) };
        let value = self.words(order, &["value"], bean.class)?.pop();
        value.map_or(Some(i32::MAX.into()), |value| value.parse().ok())
    }

    pub(super) fn bean_name(&self, bean: &Bean<'a>) -> String {
        let named = |name| self.name_in(bean.annotations, name, bean.class);
        let own = || bean.method.map(|method| method.name.clone());
        let named = ["Bean", "Component", "Service"].into_iter().find_map(named).or_else(own);
        named.unwrap_or_else(|| decapitalized(&self.classes[bean.class].name))
    }

    /// What a report calls it.
    pub(super) fn label(&self, bean: &Bean<'a>) -> String {
        let class = &self.classes[bean.class].name;
        bean.method.map_or_else(|| class.clone(), |method| format!("{class}.{}", method.name))
    }

    /// The only one, or the `@Primary` one.
    pub(super) fn default_bean(&self, beans: &[Bean<'a>]) -> Option<Bean<'a>> {
        let primary = beans.iter().find(|bean| bean.annotations.has("Primary"));
        primary.or(beans.first().filter(|_| beans.len() == 1)).copied()
    }

    pub(super) fn bean_of_type(&self, type_name: &str, name: &str) -> Option<Value<'a>> {
        let beans = self.beans_of(&[type_name]);
        let named = beans.iter().find(|bean| self.bean_name(bean) == name).copied();
        Some(self.bean_value(&self.default_bean(&beans).filter(|_| named.is_none()).or(named)?))
    }

    pub(super) fn bean_value(&self, bean: &Bean<'a>) -> Value<'a> {
        let (class, classes) = (bean.class, self.classes);
        let instance = self.once((class, ""), || {
            let constructor = classes[class].constructors.iter().max_by_key(|constructor| {
                (constructor.annotations.has("Autowired"), constructor.parameters.is_empty())
            });
            let arguments = constructor.map(|it| self.inject_all(it, class)).unwrap_or_default();
            self.instantiate(class, constructor, arguments, true)
        });
        let (Some(method), Value::Instance(this)) = (bean.method, &instance) else {
            return instance;
        };
        self.once((class, &method.name), || {
            let arguments = self.inject_all(method, class);
            let owner = self.method_of(class, &method.name, &arguments).map_or(class, |it| it.0);
            self.invoke(owner, Some(this), method, arguments)
        })
    }

    /// The bean's value, with a doubt if it is not certain that Spring has the bean.
    pub(super) fn certain_value(&self, bean: &Bean<'a>) -> Value<'a> {
        if bean.presence != Presence::Present {
            self.doubt(bean.place);
        }
        self.bean_value(bean)
    }
}
