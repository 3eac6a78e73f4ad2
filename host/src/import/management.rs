//! `management.*`: the actuator, and tracing by Micrometer or by Sleuth.

use super::output::{Document, Section, TableExt, one_or_list, table};
use super::setting::Setting;
use super::text::{Text, shortest};

pub(super) fn translate(root: Setting<'_>, document: &mut Document) {
    let management = root.at("management");
    if management.is_set() {
        let port = management.at("server.port");
        let address = format!("127.0.0.1:{}", port.text().as_deref().unwrap_or("9901"));
        management
            .note("the actuator is on this listener, which is for loopback until it has `tls`");
        let mut admin = Section::new("[admin]", management);
        admin.set("address", address, port);
        document.tables.push(admin);
        if !port.is_set() {
            let mut route = Section::new("[[routes]]", management);
            route.set("id", "health", management);
            route.set("match", table!("path" => "/actuator/health"), management);
            route.set("health", true, management);
            document.routes.push(route);
        }
        management.mark_all_read(&["endpoint", "endpoints", "health", "info", "prometheus"]);
    }
    document.tables.extend(tracing(root));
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
        source.todo("the files name no collector, so no span is sent; set `zipkin` or `otlp`");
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
    let old_url =
        url(old_zipkin).map(|base| format!("{}/api/v2/spans", base.trim_end_matches('/')));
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
