//! `cargo xtask interop`: the gateway with real outside parts, which it installs.

mod browser;
mod clients;
mod config_server;
mod dashboard;
mod deploy;
mod discovery;
mod edge;
mod examples;
mod express;
mod keycloak;
mod languages;
mod oci;
mod policies;
mod prometheus;
mod rabbitmq;
mod redis;
mod release;
mod rig;
mod shop;
mod spring;
mod toolbox;

use std::process::ExitCode;

use anyhow::{Result, ensure};
use xtask_common::options::Options;
use xtask_common::usage::run_main;
use xtask_common::workspace;

use self::rig::Rig;

/// A part installs what it needs, and fails if it cannot. It never skips a check.
struct Part {
    name: &'static str,
    about: &'static str,
    run: fn(&Rig) -> Result<()>,
}

const PARTS: &[Part] = &[
    Part { name: "clients", about: "curl, h2load, gRPC, WebSockets and 5 GB", run: clients::run },
    Part {
        name: "examples",
        about: "OpenAI's client, gRPC-Web and a MaxMind file",
        run: examples::run,
    },
    Part { name: "autobahn", about: "Autobahn's cases through a filter", run: examples::autobahn },
    Part { name: "haproxy", about: "The PROXY protocol, behind HAProxy", run: edge::haproxy },
    Part { name: "acme", about: "Certificates from Pebble", run: edge::acme },
    Part { name: "cache", about: "The cases of http-cache-tests", run: edge::cache_tests },
    Part { name: "h2spec", about: "The cases of h2spec, over TLS", run: edge::h2spec },
    Part { name: "upgrade", about: "Upgrades under wrk and curl", run: edge::upgrade },
    Part { name: "release", about: "Taking over from the last release", run: release::run },
    Part { name: "guards", about: "htpasswd, OpenSSL and oauth2-proxy", run: policies::guards },
    Part { name: "openapi", about: "ReadMe's examples, and Schemathesis", run: policies::openapi },
    Part { name: "js", about: "A filter in JavaScript", run: languages::javascript },
    Part { name: "ts", about: "A filter in TypeScript", run: languages::typescript },
    Part { name: "go", about: "A filter in Go, and a million requests", run: languages::go },
    Part { name: "waf", about: "The firewall, beside Coraza run natively", run: languages::waf },
    Part { name: "oci", about: "An OCI registry, with oras and cosign", run: oci::run },
    Part { name: "python", about: "A filter in Python", run: languages::python },
    Part { name: "express", about: "Guarded routes before an Express app", run: express::run },
    Part { name: "eureka", about: "A Eureka server", run: discovery::eureka },
    Part { name: "consul", about: "A Consul agent, and its DNS", run: discovery::consul },
    Part { name: "kubernetes", about: "A Kubernetes API server", run: discovery::kubernetes },
    Part { name: "keycloak", about: "Keycloak, and a login in Chromium", run: keycloak::run },
    Part { name: "login", about: "Logins at Keycloak, behind nginx", run: keycloak::behind_nginx },
    Part {
        name: "prometheus",
        about: "Prometheus, its promtool and the alert rules",
        run: prometheus::run,
    },
    Part { name: "dashboard", about: "The dashboard, in Chromium", run: dashboard::run },
    Part {
        name: "redis",
        about: "Redis and Valkey: single, Sentinel and Cluster",
        run: redis::run,
    },
    Part { name: "rabbitmq", about: "Publishing to RabbitMQ, and the outbox", run: rabbitmq::run },
    Part {
        name: "config-server",
        about: "A Spring Cloud Config Server, and its Bus",
        run: config_server::run,
    },
    Part { name: "deploy", about: "The files in deploy/", run: deploy::run },
    Part { name: "spring", about: "Spring Cloud Gateway, side by side", run: spring::run },
    Part { name: "shop", about: "The shop example, from end to end", run: shop::run },
];

fn main() -> ExitCode {
    run_main(run)
}

fn run(arguments: &[String]) -> Result<()> {
    let names = Vec::from_iter(PARTS.iter().map(|part| part.name));
    let options = Options::parse(arguments, &["--binary"], &names)?;
    let gateway = workspace::release_gateway(options.binary())?;
    let mut failed = Vec::new();
    for part in PARTS.iter().filter(|part| options.includes(part.name)) {
        println!("{}: {}", part.name, part.about);
        if let Err(error) = Rig::new(part.name, &gateway).and_then(|rig| (part.run)(&rig)) {
            eprintln!("{} failed: {error:#}", part.name);
            failed.push(part.name);
        }
    }
    ensure!(failed.is_empty(), "these parts failed: {}", failed.join(", "));
    Ok(())
}
