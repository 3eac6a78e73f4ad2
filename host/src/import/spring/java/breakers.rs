//! The `Customizer` beans that configure Resilience4j.

use super::Beans;
use super::value::Call;
use crate::import::spring::source::tree::Node;

impl<'a> Beans<'a> {
    pub(super) fn breakers(&self) -> Node {
        let code = &self.code;
        let mut tree = Node::new("", code.root.place);
        for bean in code.beans_of(&["Customizer"]) {
            let arguments = bean
                .method
                .map_or(&code.classes[bean.class].type_arguments, |it| &it.type_arguments);
            if !arguments.iter().any(|name| name.ends_with("CircuitBreakerFactory")) {
                continue;
            }
            let (is_known, doubt) = code.watch(|| {
                let calls = code.configure(&code.certain_value(&bean), bean.place);
                calls.iter().try_for_each(|call| self.customization(call, &mut tree)).is_some()
            });
            if !is_known || doubt.is_some() {
                let cause =
                    "not all of these settings are understood; check `breaker` and `timeouts`";
                code.root.reader.remark(doubt.as_ref().unwrap_or(bean.place).todo(cause));
            }
        }
        tree
    }

    fn customization(&self, call: &Call<'a>, tree: &mut Node) -> Option<()> {
        let (code, place) = (&self.code, &call.place);
        let (builder, names) = match call.name.as_str() {
            "configureDefault" => {
                let built = code.apply(&call.first(), vec![code.unknown("", place)], place);
                (code.log(&built), vec!["configs.default".to_owned()])
            }
            "configure" => {
                let ids = call
                    .items()
                    .into_iter()
                    .skip(1)
                    .map(|id| Some(format!("instances[{}]", id.text()?)));
                (code.configure(&call.first(), place), ids.collect::<Option<_>>()?)
            }
            _ => return None,
        };
        for part in builder.iter().filter(|call| call.on.is_some() && call.name != "build") {
            let module = part.name.strip_suffix("Config")?;
            for name in &names {
                // It takes the place of the properties even if it sets nothing.
                tree.set(&format!("{module}.{name}.event-consumer-buffer-size"), "", place);
                for setter in code.log(&part.first()).iter().filter(|it| !it.arguments.is_empty()) {
                    let [value] = &setter.arguments[..] else { return None };
                    tree.set(
                        &format!("{module}.{name}.{}", setter.name),
                        value.word()?,
                        &setter.place,
                    );
                }
            }
        }
        Some(())
    }
}
