//! Spring Cloud Gateway on each configuration and each module in tests/cli/import/spring, and this
//! gateway on its import. Both get the same requests, and may differ only as the docs say.

mod backend;
mod case;
mod message;
mod outcome;

use std::collections::BTreeSet;
use std::fs;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use xtask_common::command::Run;
use xtask_common::credentials::{self, Credentials};
use xtask_common::server::{Server, empty_folder, free_port};
use xtask_common::spring::Application;
use xtask_common::system::{self, OPENSSL};
use xtask_common::workspace;

use self::case::Case;
use self::message::Message;
use self::outcome::Lens;
use super::discovery::Eureka;
use super::rig::Rig;
use super::toolbox::http::eventually;
use super::toolbox::redis;

/// A configuration or a module, and the requests for it.
const SETS: [(&str, &str); 7] = [
    ("predicates.yml", include_str!("cases/predicates.txt")),
    ("filters.yml", include_str!("cases/filters.txt")),
    ("defaults.yml", include_str!("cases/defaults.txt")),
    ("resilience.yml", include_str!("cases/resilience.txt")),
    ("secured.properties", include_str!("cases/secured.txt")),
    ("webflux", include_str!("cases/webflux.txt")),
    ("mvc", include_str!("cases/mvc.txt")),
];

/// What leaving Spring Security and Eureka off the class path would do.
const PLAIN: [&str; 2] = [
    "--spring.autoconfigure.exclude=\
     org.springframework.boot.autoconfigure.security.reactive.ReactiveSecurityAutoConfiguration,\
     org.springframework.boot.autoconfigure.security.oauth2.resource.reactive.\
     ReactiveOAuth2ResourceServerAutoConfiguration",
    "--eureka.client.enabled=false",
];

struct Bench<'a> {
    rig: &'a Rig,
    spring: Application,
    variables: Vec<(&'static str, String)>,
    received: Receiver<Message>,
    /// Each by its name in a case.
    tokens: Vec<(String, String)>,
}

pub(super) fn run(rig: &Rig) -> Result<()> {
    system::require(&[OPENSSL])?;
    let (pom, class) = (include_str!("pom.xml"), include_str!("Application.java"));
    let spring = Application::build(&rig.installed, pom, class)?;
    let (record, received) = channel();
    let (a, b) = (backend::start("a", record.clone())?, backend::start("b", record)?);
    let (_redis, redis_port) = redis::start(rig)?;
    let eureka = Eureka::build()?;
    let _registry = eureka.start(rig)?;
    eureka.register("a", a)?;
    let variables = vec![
        ("A_PORT", a.to_string()),
        ("B_PORT", b.to_string()),
        ("DEAD_PORT", free_port()?.to_string()),
        ("REDIS_PORT", redis_port.to_string()),
        ("EUREKA_URL", format!("http://ada:p%40ss@127.0.0.1:{}/eureka/", eureka.port)),
    ];
    let mut tokens = vec![("@TOKEN@".into(), Credentials::make(&rig.folder)?.token)];
    for role in case::ROLES {
        let scope = if role == "AUDITOR" {
            "stock"
        } else if role == "USER" {
            "openid email"
        } else {
            "openid"
        };
        let claims = json!({ "exp": u32::MAX, "sub": role, "scope": scope, "groups": [role], "realm_access": { "roles": [role] } });
        tokens.push((format!("@{role}@"), credentials::sign(&rig.folder, &claims.to_string())?));
    }
    // The import of a configuration finds the key resolver here.
    fs::create_dir_all(rig.folder.join("code/src/main/java"))?;
    fs::write(rig.folder.join("code/src/main/java/Application.java"), class)?;
    let bench = Bench { rig, spring, variables, received, tokens };

    let outcomes = SETS.map(|(file, cases)| bench.compare(file, cases));
    let faults =
        Vec::from_iter(outcomes.into_iter().filter_map(|it| Some(format!("{:#}", it.err()?))));
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    rig.check("the docs list each difference", || {
        let docs = fs::read_to_string(workspace::root().join("docs/migrating-from-spring.md"))?;
        let cases = SETS.iter().flat_map(|(_, cases)| cases.lines()).map(Case::parse);
        let mut names = BTreeSet::from_iter(cases.flat_map(|case| case.differences));
        names.extend(outcome::GENERAL);
        names.retain(|name| !docs.contains(&format!("| `{name}` |")));
        ensure!(names.is_empty(), "they lack {names:?}");
        Ok(())
    })
}

impl Bench<'_> {
    fn compare(&self, file: &str, cases: &str) -> Result<()> {
        let lens =
            Lens { trusts_proxies: file == "defaults.yml", has_security: !file.ends_with(".yml") };
        let ports = [free_port()?, free_port()?];
        let _servers = self.start(file, ports, lens)?;
        let (mut sent, mut differing, mut faults, mut record) = (0, 0, Vec::new(), String::new());
        for case in cases.lines().map(Case::parse) {
            let mut report = String::new();
            for request in case.requests() {
                let [theirs, ours] = ports.map(|port| self.outcome(&request, port, lens));
                let (theirs, ours) = (theirs?, ours?);
                sent += 1;
                if theirs != ours {
                    differing += 1;
                    report += &format!("{request}\n");
                    for (name, own, other) in [("Spring", &theirs, &ours), ("here", &ours, &theirs)]
                    {
                        let only = own.iter().filter(|line| !other.contains(line));
                        only.for_each(|line| report += &format!("    {name:>6}: {line}\n"));
                    }
                }
            }
            record += &report;
            match (report.is_empty(), case.differences.is_empty()) {
                (false, true) => faults.push(report),
                (true, false) => faults.push(format!("{} no longer differs\n", case.pattern)),
                _ => {}
            }
        }
        fs::write(self.rig.folder.join(format!("{file}.differences")), record)?;
        let claim = format!("{file}: of {sent} requests, {differing} differ, and only as listed");
        self.rig.check(&claim, || {
            ensure!(faults.is_empty(), "\n{}", faults.concat());
            Ok(())
        })
    }

    fn start(&self, file: &str, [theirs, ours]: [u16; 2], lens: Lens) -> Result<[Server; 2]> {
        let (rig, variables) = (self.rig, || self.variables.clone());
        let source = workspace::root().join("tests/cli/import/spring").join(file);
        let (mut import, imported) = (rig.gatewright(), format!("{file}.toml"));
        import.args(["import", "spring", "--strict"]);
        let mut spring = if source.is_dir() {
            import.arg(&source);
            Application::build_module(&rig.installed.join(file), &source)?.command(theirs)
        } else {
            fs::copy(source, rig.folder.join(file))?;
            import.args(["code", file]);
            let mut command = self.spring.command(theirs);
            command.arg(format!("--spring.config.location={file}"));
            command
        };
        let toml = import.read()?;
        fs::write(rig.folder.join(&imported), toml)?;
        // It belongs to the configuration that ran before.
        empty_folder(rig.folder.join("data"))?;
        let mut command = rig.gatewright();
        command.envs(variables()).env("PORT", ours.to_string()).args(["run", "-c", &imported]);
        let mut gateway = rig.start(&format!("{file}.gateway"), &mut command)?;

        spring.current_dir(&rig.folder).envs(variables());
        if !lens.has_security {
            spring.args(PLAIN);
        }
        let mut spring = rig.start(&format!("{file}.spring"), &mut spring)?;
        gateway.wait_for_port(ours)?;
        spring.wait_for_port(theirs)?;
        // A JVM's first calls take longer than the time limits that are compared.
        let warm_up = match file {
            "secured.properties" => "GET /payment/7 | Authorization: Bearer @TOKEN@",
            "resilience.yml" => "GET /to-spare/warm",
            "webflux" => "GET /limited/warm | X-Tenant: warm",
            _ => return Ok([spring, gateway]),
        };
        for port in [theirs, ours] {
            eventually(Duration::from_secs(90), || {
                let lines = self.outcome(warm_up, port, lens)?;
                ensure!(lines.iter().any(|line| line.contains("a got GET")), "{lines:?}");
                ensure!(lines[0].ends_with("200"), "{lines:?}");
                Ok(())
            })?;
        }
        Ok([spring, gateway])
    }

    fn outcome(&self, request: &str, port: u16, lens: Lens) -> Result<Vec<String>> {
        let with_token = |text: String, (name, token): &(String, String)| text.replace(name, token);
        let response = case::send(&self.tokens.iter().fold(request.into(), with_token), port)?;
        Ok(outcome::lines(&response, &Vec::from_iter(self.received.try_iter()), lens))
    }
}
