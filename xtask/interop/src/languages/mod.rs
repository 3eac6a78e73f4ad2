//! The parts `js`, `ts`, `go` and `python`: a filter's way from `plugin new` to a gateway under default
//! limits. The part `waf` runs the example in Go.

mod backend;
mod collector;
mod costs;
mod gateway;
mod probe;
mod project;
mod waf;

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::go::Go;
use xtask_common::system::{self, CURL, NODE, NPM};

use self::backend::Backend;
use self::gateway::Gateway;
use self::project::Project;
pub(super) use self::waf::run as waf;
use super::Rig;

const CONFIG: &str = include_str!("gateway.toml");

struct Language {
    /// As `--lang` takes it.
    name: &'static str,
    /// The first program that a build needs.
    runtime: &'static str,
    source: &'static str,
    probe: &'static str,
    /// The class of what the probe throws.
    exception: &'static str,
    /// What the log says when the probe uses the network.
    network_denial: &'static str,
    /// Has the filter take its `X-Checked-By` value, "1m", from a package.
    use_package: fn(&Project) -> Result<()>,
}

pub(super) fn javascript(rig: &Rig) -> Result<()> {
    system::require(&[NODE, NPM])?;
    let language = Language {
        name: "js",
        runtime: "node",
        source: "src/filter.js",
        probe: include_str!("probe.js"),
        exception: "RangeError",
        network_denial: "a plugin's call is denied",
        use_package: |project| {
            let dependencies = r#""dependencies": { "ms": "2.1.3" }, "scripts""#;
            project.edit("package.json", r#""scripts""#, dependencies)?;
            project.edit("src/filter.js", "\nimport ", "\nimport ms from \"ms\";\nimport ")?;
            project.edit("src/filter.js", r#"bytes("sample")"#, "bytes(ms(60000))")
        },
    };
    run(rig, &language)
}

/// Its helpers and its engine are JavaScript's, so only what differs is checked.
pub(super) fn typescript(rig: &Rig) -> Result<()> {
    system::require(&[NODE, NPM])?;
    let project = rig.check("plugin new writes a project", || Project::new(rig, "ts"))?;
    let source = "src/filter.ts";
    let line = |text: &str| {
        let all = fs::read_to_string(project.folder.join(source))?;
        Ok::<_, anyhow::Error>(all.lines().take_while(|line| !line.contains(text)).count() + 1)
    };
    rig.check("a wrong use of the interface fails the build, at its line", || {
        project.edit(source, r#"setHeader("response""#, r#"setHeader("answer""#)?;
        let place = format!("{source}({},", line("\"answer\"")?);
        refused(project.gatewright("plugin build").read(), &[&place, "Side"])?;
        project.edit(source, r#""answer""#, r#""response""#)
    })?;
    rig.check("it builds with a second file and a package, and its cases pass", || {
        project.edit("package.json", r#""scripts""#, r#""dependencies": { "nanoid": "5.1.5" }, "scripts""#)?;
        let helper = "import { nanoid } from \"nanoid\";\n\ninterface Size {\n  of: number;\n}\n\n\
            export function fail(size: Size): never {\n  throw new RangeError(`no good ${nanoid(size.of).length}`);\n}\n";
        fs::write(project.folder.join("src/fail.ts"), helper)?;
        project.edit(source, "import type", "import { fail } from \"./fail.js\";\nimport type")?;
        project.edit(source, "    const agent", "    if (exchange.path() === \"/throw\") fail({ of: 7 });\n    const agent")?;
        project.gatewright("plugin build").read()?;
        project.gatewright("plugin test").read().map(drop)
    })?;
    rig.check("the component describes itself", || project.describes_itself())?;
    rig.check("an exception is logged with the lines of the TypeScript", || {
        let mut gateway = Gateway::start(rig, "gateway", &mut project.gatewright("run"))?;
        gateway.ask("/throw", &[], 500)?;
        gateway.logs(&[
            "RangeError: no good 7",
            "src/fail.ts:8:",
            &format!("{source}:{}:", line("/throw")?),
        ])
    })
}

pub(super) fn go(rig: &Rig) -> Result<()> {
    let language = Language {
        name: "go",
        runtime: "go",
        source: "filter.go",
        probe: include_str!("probe.go"),
        exception: "panic",
        network_denial: "dial tcp",
        use_package: |project| {
            project.edit(
                "filter.go",
                "\t\"gatewright\"",
                "\t\"gatewright\"\n\t\"github.com/tidwall/gjson\"",
            )?;
            project.edit("filter.go", r#""sample""#, r#"gjson.Get(`["1m"]`, "0").Str"#)?;
            let mut get = Go::find()?.command("go");
            get.current_dir(&project.folder)
                .args(["get", "github.com/tidwall/gjson@v1.18.0"])
                .read()
                .map(drop)
        },
    };
    run(rig, &language)?;
    collector::check(rig)
}

pub(super) fn python(rig: &Rig) -> Result<()> {
    system::require_python()?;
    let language = Language {
        name: "python",
        runtime: "python3",
        source: "src/filter.py",
        probe: include_str!("probe.py"),
        exception: "ValueError",
        network_denial: "PermissionError",
        use_package: |project| {
            project.edit("requirements.txt", "\n", "\ninflection==0.5.1\n")?;
            project.edit("src/filter.py", "from ", "import inflection\nfrom ")?;
            project.edit("src/filter.py", r#"b"sample""#, r#"inflection.underscore("1m").encode()"#)
        },
    };
    run(rig, &language)
}

fn run(rig: &Rig, language: &Language) -> Result<()> {
    ensure!(cfg!(target_os = "linux"), "this part needs Linux, to time processes");
    system::require(&[CURL])?;
    let project = rig.check("plugin new writes a project", || Project::new(rig, language.name))?;
    rig.check(&format!("without {}, plugin build says so", language.runtime), || {
        let advice = format!("{} is not on PATH; install", language.runtime);
        refused(project.gatewright("plugin build").env("PATH", "").read(), &[&advice])
    })?;
    rig.check("plugin build installs its tools, and builds", || project.build("first.wasm"))?;
    let report = rig.check("plugin test passes", || project.gatewright("plugin test").read())?;
    report.lines().for_each(|line| println!("           {line}"));
    rig.check("the component describes itself", || project.describes_itself())?;
    let starts = costs::starts(rig, &project)?;

    let template = fs::read_to_string(project.folder.join(language.source))?;
    fs::write(project.folder.join(language.source), language.probe)?;
    rig.check("a filter that uses every interface builds", || project.build("probe.wasm"))?;

    rig.check("its attempts, messages, timers, trailers and files pass `plugin test`", || {
        let own = if language.name == "go" { include_str!("probe-go.toml") } else { "" };
        fs::write(project.folder.join("probe.toml"), [include_str!("probe.toml"), own].join("\n"))?;
        project.gatewright("plugin test probe.toml").read()
    })?;

    let backend = Backend::start()?;
    fs::copy(rig.folder.join("first.wasm"), rig.folder.join("swapped.wasm"))?;
    fs::write(rig.folder.join("gateway.toml"), CONFIG)?;
    let mut gateway = Gateway::with_probe(rig, "gateway", &backend)?;
    let request = costs::request(rig, &gateway)?;
    let swap = costs::swap(rig, &mut gateway)?;
    let instance = costs::instance(rig, &gateway)?;
    probe::check_interface(rig, &mut gateway)?;
    probe::check_failures(rig, language, &mut gateway, &backend)?;
    drop(gateway);
    probe::check_randomness(rig, &backend)?;
    probe::check_settings(rig, language)?;

    let bytes = fs::metadata(rig.folder.join("first.wasm"))?.len();
    println!("  The component: {:.1} MiB", costs::mebibytes(bytes));
    [starts, swap, request, instance].iter().for_each(|figure| println!("  {figure}"));

    rig.check("a filter can use a package from the registry", || {
        fs::write(project.folder.join(language.source), template)?;
        (language.use_package)(&project)?;
        project.edit("cases.toml", r#""sample""#, r#""1m""#)?;
        project.gatewright("plugin build").read()?;
        project.gatewright("plugin test").read().map(drop)
    })
}

/// Holds if a command failed, and said all of `words`.
pub(super) fn refused(outcome: Result<String>, words: &[&str]) -> Result<()> {
    let complaint = format!("{:#}", outcome.err().unwrap_or(anyhow::anyhow!("it succeeded")));
    ensure!(words.iter().all(|word| complaint.contains(word)), "expected {words:?}: {complaint}");
    Ok(())
}
