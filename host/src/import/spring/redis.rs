//! `spring.data.redis`, if a rate limiter needs it.

use toml::Value;

use super::output::{Document, Section, TableExt, table};
use super::project::Project;
use super::setting::Setting;

pub(super) fn translate(root: Setting<'_>, project: &Project, document: &mut Document) {
    let is_limiter = |entry: &Value| entry.get("use").and_then(Value::as_str) == Some("rate-limit");
    let filters =
        |section: &Section| section.filters.iter().flat_map(|it| &it.value).any(is_limiter);
    // The MVC server's limiter is Bucket4j, whose store is set up in Java.
    if !document.sections().any(filters) || project.is_mvc() {
        return;
    }
    let redis = root.at("spring.data.redis").or(root.at("spring.redis"));
    let mut section = Section::new("[redis]", redis);
    let has_tls = redis.at("ssl.enabled").or(redis.at("ssl")).flag() == Some(true);
    let scheme = if has_tls { "rediss" } else { "redis" };
    let urls = |nodes: Setting<'_>| -> Vec<Value> {
        nodes.list().iter().map(|node| format!("{scheme}://{}", node.value).into()).collect()
    };
    let (host, port) = (redis.at("host").text(), redis.at("port").text());
    let (sentinel, cluster) = (redis.at("sentinel"), redis.at("cluster"));
    if let Some(master) = sentinel.at("master").text() {
        let mut table = table!("master" => master, "urls" => urls(sentinel.at("nodes")));
        table.set_some("username", sentinel.at("username").text());
        table.set_some("password", sentinel.at("password").text());
        section.set("sentinel", table, sentinel);
    } else if cluster.at("nodes").is_set() {
        section.set("cluster", table!("urls" => urls(cluster.at("nodes"))), cluster);
    } else if let Some(url) = redis.at("url").text() {
        section.set("url", url.like("redis://localhost"), redis);
    } else {
        let (host, port) =
            (host.as_deref().unwrap_or("localhost"), port.as_deref().unwrap_or("6379"));
        section.set("url", format!("{scheme}://{host}:{port}"), redis);
    }
    section.copy("username", redis.at("username"));
    section.copy("password", redis.at("password"));
    section.set_some("database", redis.at("database").read(|text| text.number()), redis);
    section.set_some("timeout", redis.at("timeout").read(|text| text.duration("ms")), redis);
    section.set("on-failure", "allow", redis).reason = Some(
        "Spring limits nothing while Redis is unreachable. With \"local\", each gateway would.",
    );
    let before_upstreams = document.tables.iter().position(|it| it.header == "[defaults.upstream]");
    document.tables.insert(before_upstreams.unwrap_or(document.tables.len()), section);
}
