//! Reports the properties that nothing has translated.

use super::setting::Setting;
use super::source::tree::{Node, relaxed};

/// Under these, a property changes what the gateway does.
const RELEVANT: [&str; 9] = [
    "server",
    "spring.cloud.gateway",
    "spring.cloud.loadbalancer",
    "spring.cloud.circuitbreaker",
    "spring.cloud.consul",
    "spring.cloud.kubernetes",
    "spring.security",
    "spring.ssl",
    "spring.webflux.base-path",
];

/// Within those, these change no request's way.
const HARMLESS: [&str; 16] = [
    "server.error",
    "server.netty",
    "server.servlet.encoding",
    "server.servlet.session",
    "server.reactive.session",
    "server.tomcat",
    "server.undertow",
    "spring.cloud.consul.config",
    "spring.cloud.consul.retry",
    "spring.cloud.gateway.actuator",
    "spring.cloud.gateway.httpserver",
    "spring.cloud.gateway.streaming-media-types",
    "spring.cloud.kubernetes.reload",
    "spring.cloud.loadbalancer.eager-load",
    "spring.cloud.loadbalancer.retry",
    "spring.cloud.loadbalancer.stats",
];

/// About Spring itself, or already used to choose the documents.
const IRRELEVANT: [&str; 8] = [
    "spring.config.import",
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
    let harmless = HARMLESS.map(relaxed);
    let is_under = |all: &[String]| all.iter().any(|prefix| is_within(&spelling, prefix));
    let is_above = |all: &[String]| all.iter().any(|prefix| is_within(prefix, &spelling));
    let matters = is_under(prefixes) && !is_under(&harmless);
    let is_mixed = if matters { is_above(&harmless) } else { is_above(prefixes) };
    let children = setting.children();
    let is_unread = node.value.as_ref().is_some_and(|it| !it.is_empty()) && !node.was_read.get();
    let is_whole = children.len() != 1 && is_untouched(node) && !is_mixed;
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
