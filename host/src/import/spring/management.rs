//! `management.*`: the actuator, and tracing by Micrometer or by Sleuth.

use toml::Value;

use super::output::{Document, Section, TableExt, one_or_list, table};
use super::project::Project;
use super::setting::Setting;
use super::text::{Text, shortest};

const ENDPOINTS: &str = "beans caches conditions configprops env gateway heapdump info loggers \
    mappings metrics prometheus refresh scheduledtasks threaddump";

pub(super) fn translate(root: Setting<'_>, project: &Project, document: &mut Document) {
    let management = root.at("management");
    if management.is_set() || project.build.has("starter-actuator") {
        let port = management.at("server.port");
        let address = format!("127.0.0.1:{}", port.text().as_deref().unwrap_or("9901"));
        management
            .note("the actuator is on this listener, which is for loopback until it has `tls`");
        let mut admin = Section::new("[admin]", management);
        admin.set("address", address, port);
        document.tables.push(admin);
        if !port.is_set() {
            document.routes.extend(routes(root));
        }
        management.mark_all_read(&["endpoint", "endpoints", "health", "info", "prometheus"]);
    }
    document.tables.extend(tracing(root));
}

pub(super) fn base_path(root: Setting<'_>) -> String {
    let base = root.at("management.endpoints.web.base-path").text();
    base.map_or_else(|| "/actuator".into(), |base| base.without_last_slash())
}

/// The patterns of all that the actuator answers.
pub(super) fn exposed_paths(root: Setting<'_>) -> Vec<String> {
    let (base, exposed) = (base_path(root), root.at("management.endpoints.web.exposure.include"));
    let mut ids = Vec::from_iter(exposed.list().into_iter().map(|id| id.value));
    if ids.iter().any(|id| id == "*") {
        ids =
            if base.is_empty() { ENDPOINTS.split(' ').map(String::from).collect() } else { vec![] };
    } else if ids.is_empty() {
        ids.push("health".into());
    }
    let paths = Vec::from_iter(ids.iter().map(|id| format!("{base}/{id}/**")));
    if paths.is_empty() { vec![format!("{base}/**")] } else { paths }
}

/// What Spring answers by itself must not reach an upstream by a route for `/**`.
fn routes(root: Setting<'_>) -> Vec<Section> {
    let management = root.at("management");
    let route = |id: &str, paths: Vec<String>, key, answer: Value| {
        let mut route = Section::new("[[routes]]", management);
        route.set("id", id, management);
        route.set("match", table!("path" => one_or_list(paths)), management);
        route.set(key, answer, management);
        route
    };
    let own = management.at("endpoints.web.path-mapping.health").text();
    let health =
        format!("{}/{}", base_path(root), own.as_deref().unwrap_or("health").trim_matches('/'));
    let (mut ready, mut live) =
        (vec![health.clone(), format!("{health}/readiness")], vec![format!("{health}/liveness")]);
    if management.at("endpoint.health.probes.add-additional-paths").flag() == Some(true) {
        ready.push("/readyz".into());
        live.push("/livez".into());
    }
    let mut routes = vec![
        route("health", ready, "health", true.into()),
        route("liveness", live, "respond", table!("json" => table!("status" => "UP")).into()),
    ];
    let mut others = exposed_paths(root);
    others.retain(|path| !path.ends_with("/health/**"));
    if !others.is_empty() {
        routes.push(route("actuator", others, "respond", table!("status" => 404).into()));
    }
    routes
}

fn tracing(root: Setting<'_>) -> Option<Section> {
    let (management, sleuth) = (root.at("management"), root.at("spring.sleuth"));
    let own = management.at("tracing");
    let zipkin = management.at("zipkin.tracing.endpoint").or(own.at("export.zipkin.endpoint"));
    let otlp = management.at("otlp.tracing").or(management.at("opentelemetry.tracing.export.otlp"));
    let old_zipkin = root.at("spring.zipkin.base-url");
    let all = [own, sleuth, zipkin, otlp, old_zipkin];
    let source = all.into_iter().find(|setting| setting.is_set())?;
    if own.at("enabled").or(sleuth.at("enabled")).flag() == Some(false) {
        all.into_iter().for_each(Setting::mark_read);
        return None;
    }
    if !zipkin.is_set() && !otlp.is_set() && !old_zipkin.is_set() {
        source.note("the files name no collector, so no span is sent; set `zipkin` or `otlp`");
    }
    let mut section = Section::new("[tracing]", source);
    section.copy("service-name", root.at("spring.application.name"));
    let probability = own.at("sampling.probability").or(sleuth.at("sampler.probability"));
    let percent = probability.read(|text| {
        let share = text.fixed()?.parse::<f64>().map_err(|_| text.refuse("expected a number"))?;
        Ok(shortest((share * 1e8).round() / 1e6))
    });
    section.set_some("sample", percent, probability);
    let kinds = own.at("propagation.type").or(own.at("propagation.produce"));
    let mut formats = Vec::from_iter(kinds.list().iter().filter_map(format));
    if formats.is_empty() && (sleuth.is_set() || old_zipkin.is_set()) {
        formats.push("b3-multi");
    }
    section.set_some("propagate", (!formats.is_empty()).then(|| one_or_list(formats)), kinds);
    let url =
        |setting: Setting<'_>| setting.text().map(|it| it.like("http://localhost/spans").value);
    let old_url = old_zipkin
        .text()
        .map(|it| it.like("http://localhost").without_last_slash() + "/api/v2/spans");
    section.set_some("zipkin", url(zipkin).or(old_url).map(|url| table!("url" => url)), zipkin);
    if otlp.at("transport").read(Text::word).is_some_and(|word| word == "grpc") {
        otlp.todo("spans go by OTLP over HTTP; set `otlp` to the collector's port for that");
        otlp.mark_read();
        section.remarks.extend(otlp.take_remarks());
    } else if let Some(url) = url(otlp.at("endpoint")) {
        let mut collector = table!("url" => url);
        collector.set_some("headers", otlp.at("headers").table());
        section.set("otlp", collector, otlp);
    }
    Some(section)
}

fn format(kind: &Text<'_>) -> Option<&'static str> {
    match kind.word().ok().as_deref() {
        Some("w3c") => Some("w3c"),
        Some("b3") => Some("b3"),
        Some("b3multi") => Some("b3-multi"),
        _ => {
            kind.todo("traces are passed on as W3C, B3 or B3_MULTI only");
            None
        }
    }
}
