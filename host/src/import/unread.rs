//! Reports the properties that nothing has translated.

use super::setting::Setting;
use super::source::tree::{Node, relaxed};

/// Under these, a property changes what the gateway does.
const RELEVANT: [&str; 13] = [
    "server",
    "eureka",
    "resilience4j",
    "spring.cloud.gateway",
    "spring.cloud.loadbalancer",
    "spring.cloud.circuitbreaker",
    "spring.cloud.consul",
    "spring.cloud.kubernetes",
    "spring.cloud.config",
    "spring.config.import",
    "spring.security",
    "spring.ssl",
    "spring.webflux",
];

/// About Spring itself, or already used to choose the documents.
const IRRELEVANT: [&str; 7] = [
    "spring.application",
    "spring.main",
    "spring.profiles",
    "spring.config.activate",
    "spring.output",
    "spring.devtools",
    "spring.cloud.compatibility-verifier",
];

pub(super) fn report(root: Setting<'_>) {
    root.mark_all_read(&IRRELEVANT);
    let prefixes = RELEVANT.map(relaxed);
    for setting in root.children() {
        visit(setting, setting.name(), &prefixes);
    }
}

/// Names the highest key under which nothing was read. No value is shown, as it may be a secret.
fn visit(setting: Setting<'_>, key: &str, prefixes: &[String]) {
    let Some(node) = setting.node else { return };
    let is_within =
        |inner: &str, outer: &str| format!("{inner}.").starts_with(&format!("{outer}."));
    let spelling = relaxed(&key.replace('/', "")).replace('[', ".");
    let matters = prefixes.iter().any(|prefix| is_within(&spelling, prefix));
    let may_matter = prefixes.iter().any(|prefix| is_within(prefix, &spelling));
    let children = setting.children();
    let is_unread = node.value.as_ref().is_some_and(|it| !it.is_empty()) && !node.was_read.get();
    let is_whole = children.len() != 1 && is_untouched(node) && (matters || !may_matter);
    match (is_unread || (is_whole && !children.is_empty()), matters) {
        (true, true) => setting.todo(format!("{key} is not translated")),
        (true, false) => setting.note(format!("{key} is left out")),
        (false, _) => {}
    }
    for child in children.into_iter().filter(|_| !is_whole) {
        let name = child.name();
        let is_plain = child.node.is_some_and(|it| it.index().is_none()) && !name.contains('/');
        let key = if is_plain { format!("{key}.{name}") } else { format!("{key}[{name}]") };
        visit(child, &key, prefixes);
    }
}

fn is_untouched(node: &Node) -> bool {
    !node.was_read.get() && node.children.iter().all(is_untouched)
}
