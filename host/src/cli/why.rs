//! `gatewright why` and `gatewright tail`

use std::io::Write;
use std::time::Duration;

use anyhow::Context;
use clap::Args;
use http::Method;
use tokio::signal::unix::{SignalKind, signal};

use super::remote::{Connection, Remote, path_segment};
use super::{ConfigFile, print};
use crate::admin::requests::{NewTail, OpenedTail, REQUESTS, TAILS, TailPage};
use crate::gateway::trails::RequestTrail;

const READ_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct Why {
    /// From an error's answer, X-Correlation-ID or the log
    request_id: String,
    #[command(flatten)]
    remote: Remote,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct Tail {
    #[command(flatten)]
    wanted: NewTail,
    #[command(flatten)]
    remote: Remote,
    /// Print a line of JSON for each request
    #[arg(long)]
    json: bool,
}

impl Why {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let path = format!("{REQUESTS}/{}", path_segment(&self.request_id));
        let trail: RequestTrail =
            self.remote.find(file).await?.ask(Method::GET, &path, None).await?;
        print(if self.json { serde_json::to_string_pretty(&trail)? } else { in_words(&trail) });
        Ok(())
    }
}

impl Tail {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        let listen = |kind| signal(kind).context("cannot listen for signals");
        let (mut interrupt, mut terminate) =
            (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
        let gateway = self.remote.find(file).await?;
        let OpenedTail { id } =
            gateway.ask(Method::POST, TAILS, Some(serde_json::to_vec(&self.wanted)?)).await?;
        let path = format!("{TAILS}/{id}");
        eprintln!("Showing requests as they end. Ctrl-C stops.");
        tokio::select! {
            followed = follow(&gateway, &path, self.json) => followed?,
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        gateway.call(Method::DELETE, &path).await.map(drop)
    }
}

/// Ends when stdout is closed, as by `head`.
async fn follow(gateway: &Connection, path: &str, as_json: bool) -> anyhow::Result<()> {
    loop {
        let TailPage { requests, dropped } = gateway.ask(Method::GET, path, None).await?;
        for trail in &requests {
            let text = if as_json { serde_json::to_string(trail)? } else { in_words(trail) + "\n" };
            if writeln!(std::io::stdout(), "{text}").is_err() {
                return Ok(());
            }
        }
        if dropped > 0 {
            eprintln!(
                "warning: {dropped} requests came too fast to show; narrow them with --route, --status or --caller"
            );
        }
        tokio::time::sleep(READ_INTERVAL).await;
    }
}

fn in_words(trail: &RequestTrail) -> String {
    let RequestTrail { id, at, method, path, response_ms, filters_ms, .. } = trail;
    let answer = trail.status.map_or("the client left".into(), |status| status.to_string());
    let named =
        |word: &str, name: &Option<String>| name.as_ref().map(|name| format!("{word} {name}"));
    let caller = [
        named("consumer", &trail.consumer),
        named("subject", &trail.subject),
        named("of", &trail.issuer),
    ];
    let caller = caller.into_iter().flatten().chain([format!("from {}", trail.client_ip)]);
    let upstream =
        trail.upstream_ms.map(|ms| format!(", {ms:.2} ms at the upstream")).unwrap_or_default();
    let facts = [
        ("request", Some(format!("{id}, at {at}"))),
        ("route", Some(trail.route.clone().unwrap_or("none matched".into()))),
        ("caller", Some(Vec::from_iter(caller).join(" "))),
        ("refused by", trail.refused_by.clone()),
        ("reason", trail.reason.clone()),
        ("answer", source(trail).map(Into::into)),
        ("gRPC status", trail.grpc_status.map(|status| status.to_string())),
        (
            "ended",
            (trail.outcome != "completed")
                .then(|| format!("{} after {:.2} ms", trail.outcome, trail.duration_ms)),
        ),
        ("time", Some(format!("{filters_ms:.2} ms in filters{upstream}"))),
        ("trace", trail.trace_id.clone()),
    ];
    let mut lines = vec![format!("{method} {path}: {answer} after {response_ms:.2} ms")];
    lines.extend(
        facts.into_iter().filter_map(|(name, value)| Some(format!("  {name:12}{}", value?))),
    );
    lines.extend(trail.headers.iter().map(|(name, value)| format!("  {name}: {value}")));
    let width = trail.steps.iter().map(|step| step.name.chars().count()).max().unwrap_or(0);
    for step in &trail.steps {
        let (name, verdict, hook) =
            (&step.name, &step.verdict, step.hook.as_deref().unwrap_or("attempt"));
        let changed =
            (!step.changed.is_empty()).then(|| format!("changed {}", step.changed.join(", ")));
        let details = Vec::from_iter(
            [step.address.clone(), step.reason.clone(), changed].into_iter().flatten(),
        );
        lines.push(format!(
            "  {:>9.2} ms  {name:width$}  {hook:11}  {verdict:10}  {}",
            step.duration_ms,
            details.join("; ")
        ));
    }
    // A client or a plugin wrote some of this, and must not steer the terminal.
    Vec::from_iter(lines.iter().map(|line| line.trim_end().replace(char::is_control, "\u{fffd}")))
        .join("\n")
}

fn source(trail: &RequestTrail) -> Option<&'static str> {
    match trail {
        RequestTrail { refused_by: Some(_), .. } => None,
        RequestTrail { fallback: true, .. } => Some("the route's fallback"),
        RequestTrail { from_cache: true, .. } => Some("the cache's"),
        RequestTrail { status: Some(_), upstream_ms: Some(_), .. } => Some("the upstream's"),
        _ => None,
    }
}
