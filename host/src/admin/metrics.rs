//! The metrics, for Prometheus and in the JSON of Spring's actuator.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::response::IntoResponse;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use schemars::JsonSchema;
use serde::Serialize;

use super::context::Context;
use super::operation::Operation;
use super::problem::Problem;
use crate::exchange::memory;
use crate::filters::native::mirror;
use crate::server;
use crate::telemetry::metrics::{Family, Report, Sample, Shape, process};
use crate::telemetry::sink;

#[derive(Serialize, JsonSchema)]
struct MetricNames {
    names: BTreeSet<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Metric {
    name: String,
    description: &'static str,
    base_unit: Option<&'static str>,
    measurements: Vec<Measurement>,
    available_tags: Vec<Tag>,
}

#[derive(Serialize, JsonSchema)]
struct Measurement {
    statistic: &'static str,
    value: f64,
}

#[derive(Serialize, JsonSchema)]
struct Tag {
    tag: String,
    values: BTreeSet<String>,
}

pub(super) fn operations() -> Vec<Operation> {
    vec![
        Operation::new(Method::GET, "/actuator/prometheus", "scrape", scrape)
            .summary("Every metric, for Prometheus")
            .without_token()
            .answers_as::<String>(200, "The text format, version 0.0.4", "text/plain"),
        Operation::new(Method::GET, "/actuator/metrics", "listMetrics", names)
            .summary("The metrics' names")
            .without_token()
            .answers::<MetricNames>(200, "With dots, as Spring's are"),
        Operation::new(Method::GET, "/actuator/metrics/{name}", "getMetric", metric)
            .summary("One metric, summed over its series")
            .without_token()
            .parameter("name", "As it is listed, or as Prometheus has it", "gatewright.reloads")
            .parameter("tag", "Only the series with this label; may be repeated", "result:success")
            .answers::<Metric>(200, "The metric")
            .fails(400, "A tag is not KEY:VALUE")
            .fails(404, "No series has this name and these tags"),
    ]
}

async fn gather(context: &Context) -> Report {
    let (mut report, process_state) = (Report::default(), &context.process.state);
    let version = [("version", env!("CARGO_PKG_VERSION"))];
    report.gauge("gatewright_build_info", "Always 1. Its label is the version.", &version, true);
    let is_ready = process_state.readiness.is_ready();
    report.gauge("gatewright_ready", "1 until the gateway is stopping.", &[], is_ready);
    context.generation().report(&mut report).await;
    context.process.history.lock().report(&mut report);
    context.process.certificates.load().report(&process_state.acme, &mut report);
    process_state.acme.report(&mut report);
    mirror::report(&mut report);
    process_state.runtime.report(&mut report);
    server::report(&mut report);
    memory::report(&mut report);
    sink::report(&mut report);
    process::report(&mut report);
    report
}

async fn scrape(State(context): State<Context>) -> impl IntoResponse {
    let media_type = [(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")];
    (media_type, gather(&context).await.to_string())
}

async fn names(State(context): State<Context>) -> Json<MetricNames> {
    let names = BTreeSet::from_iter(gather(&context).await.families.keys().map(|it| dotted(it).0));
    Json(MetricNames { names })
}

async fn metric(
    State(context): State<Context>,
    Path(asked): Path<String>,
    Query(query): Query<Vec<(String, String)>>,
) -> Result<Json<Metric>, Problem> {
    let given = query.iter().filter(|(name, _)| name == "tag");
    let tags = given.map(|(_, tag)| tag.split_once(':').map(|(key, it)| (key.into(), it.into())));
    let malformed = || Problem::new(StatusCode::BAD_REQUEST, "write each tag as tag=KEY:VALUE");
    let tags: Vec<_> = tags.collect::<Option<_>>().ok_or_else(malformed)?;
    let families = gather(&context).await.families;
    let found = (families.get_key_value(&asked))
        .or_else(|| families.iter().find(|(name, _)| dotted(name).0 == asked));
    let detail = "no series has this name and these tags; /actuator/metrics lists the names";
    let summed = found.and_then(|(name, family)| sum(name, family, &tags));
    summed.map(Json).ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, detail))
}

/// None if no series has all the tags.
fn sum(name: &str, family: &Family, tags: &[(String, String)]) -> Option<Metric> {
    let mut total: Option<Sample> = None;
    let mut available: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (labels, sample) in &family.series {
        if tags.iter().all(|tag| labels.contains(tag)) {
            *total.get_or_insert_default() += sample;
            for (key, value) in labels.iter().filter(|label| !tags.contains(label)) {
                available.entry(key.clone()).or_default().insert(value.clone());
            }
        }
    }
    let (total, (name, unit)) = (total?, dotted(name));
    let measured = |statistic, value| Measurement { statistic, value };
    let measurements = match family.shape {
        Shape::Counter => vec![measured("COUNT", total.sum)],
        Shape::Gauge => vec![measured("VALUE", total.sum)],
        Shape::Histogram(_) => vec![
            measured("COUNT", total.count() as f64),
            measured(if unit == Some("seconds") { "TOTAL_TIME" } else { "TOTAL" }, total.sum),
        ],
    };
    let available_tags = available.into_iter().map(|(tag, values)| Tag { tag, values }).collect();
    Some(Metric { name, description: family.help, base_unit: unit, measurements, available_tags })
}

/// The name from which Micrometer would have made Prometheus's, and its unit.
fn dotted(name: &str) -> (String, Option<&'static str>) {
    let name = name.strip_suffix("_total").unwrap_or(name);
    let with_unit = ["seconds", "bytes"]
        .into_iter()
        .find_map(|unit| Some((name.strip_suffix(unit)?.strip_suffix('_')?, Some(unit))));
    let (name, unit) = with_unit.unwrap_or((name, None));
    (name.replace('_', "."), unit)
}
