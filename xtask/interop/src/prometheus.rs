//! Prometheus and its promtool, on a gateway in trouble and on the files in deploy/monitoring.

use std::fs::{self, File};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, OPENSSL, Tool};
use xtask_common::workspace;

use super::dashboard::{Customers, Site};
use super::rig::Rig;
use super::toolbox::http::{Call, eventually};

const PROMETHEUS: Tool = Tool::new("prometheus");
const PROMTOOL: Tool = Tool::new("promtool").package("prometheus");
const PATIENCE: Duration = Duration::from_secs(60);
/// Gives the outbox a series, which the dashboard's site lacks.
const KEEPING_ROUTE: &str = "[[routes]]\nid = 'later'\nmatch = { path = '/later' }\n\
    upstream = 'http://127.0.0.1:1'\nfallback = { outbox = true }";
const MAKE_CERTIFICATE: &str =
    "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost";
/// Does the same for the dates of certificates.
const TLS_LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\n\
    tls.certificates = { cert = 'cert.pem', key = 'key.pem' }";

pub(super) fn run(rig: &Rig) -> Result<()> {
    system::require(&[PROMETHEUS, PROMTOOL, OPENSSL])?;
    let monitoring = workspace::root().join("deploy/monitoring");
    let site = Site::start(rig)?;
    let _customers = Customers::visit(site.port);
    OPENSSL.command().current_dir(&rig.folder).args(MAKE_CERTIFICATE.split(' ')).read()?;
    site.add_to_config(&format!("{KEEPING_ROUTE}\n{TLS_LISTENER}"))?;
    let later = Call::new("POST", &format!("http://127.0.0.1:{}/later", site.port));
    eventually(PATIENCE, || later.succeed())?;
    for _ in 0..3 {
        site.ask("/api/catalog/1", &[("X-Misbehave", "panic")])?;
    }

    let scraped = rig.folder.join("metrics.txt");
    rig.check("promtool accepts the metrics", || {
        fs::write(
            &scraped,
            Call::get(&format!("{}actuator/prometheus", site.url)).succeed()?.body + "\n",
        )?;
        PROMTOOL.command().args(["check", "metrics"]).stdin(File::open(&scraped)?).run()
    })?;
    rig.check("the alert rules pass their tests", || {
        PROMTOOL
            .command()
            .current_dir(&monitoring)
            .args(["test", "rules", "alerts.test.yml"])
            .read()
    })?;
    rig.check("every metric that the rules name is served", || {
        let (rules, served) =
            (fs::read_to_string(monitoring.join("alerts.yml"))?, fs::read_to_string(&scraped)?);
        let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
        let names = words.filter(|it| it.starts_with("gatewright_") || it.starts_with("process_"));
        // This gateway has neither Redis nor ACME.
        let absent = ["gatewright_redis_reachable", "gatewright_acme_failing"];
        for name in names.filter(|name| !absent.contains(name)) {
            ensure!(served.contains(&format!("\n{name}")), "{name} is not");
        }
        Ok(())
    })?;

    let target = site.url.trim_start_matches("http://").trim_end_matches('/');
    let job = json!({
        "job_name": "gatewright",
        "metrics_path": "/actuator/prometheus",
        "static_configs": [{ "targets": [target] }],
    });
    let config = json!({
        "global": { "scrape_interval": "1s", "evaluation_interval": "1s" },
        "rule_files": [monitoring.join("alerts.yml")],
        "scrape_configs": [job],
    });
    fs::write(rig.folder.join("prometheus.yml"), config.to_string())?;
    let address = format!("127.0.0.1:{}", free_port()?);
    let mut command = PROMETHEUS.command();
    command.current_dir(&rig.folder).arg(format!("--web.listen-address={address}"));
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    let mut prometheus = rig.start("prometheus", &mut command)?;
    Call::get(&format!("http://{address}/-/ready")).wait_for(&mut prometheus)?;
    let finds_series = |query: &str| {
        let call = Call::new("POST", &format!("http://{address}/api/v1/query"));
        let call = call.option("--data-urlencode", format!("query={query}"));
        eventually(PATIENCE, || {
            let answer = call.succeed()?.json()?;
            ensure!(answer["data"]["result"][0].is_object(), "{query} finds nothing");
            Ok(())
        })
    };
    rig.check("each of the Grafana dashboard's queries finds series", || {
        let dashboard: Value =
            serde_json::from_slice(&fs::read(monitoring.join("grafana-dashboard.json"))?)?;
        for panel in dashboard["panels"].as_array().context("there are no panels")? {
            let query = panel["targets"][0]["expr"].as_str().context("a panel has no query")?;
            finds_series(&query.replace("$instance", ".*").replace("$__rate_interval", "1m"))?;
        }
        Ok(())
    })?;
    rig.check("the open breaker and the failing route raise their alerts", || {
        finds_series(r#"ALERTS{alertname="GatewrightBreakerOpen", upstream="payments"}"#)?;
        finds_series(r#"ALERTS{alertname="GatewrightServerErrors", route="payments"}"#)
    })
}
