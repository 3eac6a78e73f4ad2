//! The real binary, serving a gateway.toml in a folder of its own.

use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use super::log::Log;
use super::{Call, Folder, Outcome, Wire, guest};

/// The bundled plugins, with the grants that they come with.
const BUNDLED: [(&str, &str); 12] = [
    ("api-key", "allow = { identity = true, read = \"api-keys\", upstreams = \"*\" }"),
    ("keycloak-jwt", "allow = { identity = true, issuers = \"*\" }"),
    ("rate-limit", ""),
    ("logging", ""),
    ("grpc-web", ""),
    ("authorize", ""),
    ("basic-auth", "allow = { identity = true }\nlimits = { cpu = \"5s\" }"),
    ("client-cert", "allow = { identity = true }"),
    ("concurrency-limit", ""),
    ("forward-auth", "allow = { identity = true, upstreams = \"*\" }"),
    ("openapi", "buffer-json = true\nlimits = { cpu = \"500ms\", memory = \"1GiB\" }"),
    ("quota", ""),
];

/// Writes what most tests' gateway.toml has in common around the part that a test gives.
#[must_use]
pub(crate) struct Builder {
    folder: Folder,
    tables: Tables,
    environment: Vec<(String, String)>,
}

#[derive(Default)]
struct Tables {
    workers: Option<usize>,
    server: String,
    listeners: String,
    plugins: String,
}

/// Is killed when dropped, and then prints its log if the test is failing.
pub(crate) struct Gateway {
    pub(crate) log: Log,
    pub(crate) folder: Folder,
    /// In the order of the file's listeners.
    pub(crate) addresses: Vec<SocketAddr>,
    tables: Tables,
    process: Child,
}

impl Builder {
    /// There are 2 by default.
    pub(crate) fn workers(mut self, count: usize) -> Self {
        self.tables.workers = Some(count);
        self
    }

    /// Adds lines to `[server]`.
    pub(crate) fn server(mut self, lines: &str) -> Self {
        self.tables.server += &format!("{lines}\n");
        self
    }

    /// Adds a listener with these lines. Without any, there is one at `127.0.0.1:0`.
    pub(crate) fn listener(mut self, lines: &str) -> Self {
        self.tables.listeners += &format!("[[listeners]]\n{lines}\n");
        self
    }

    /// Writes `NAME.wasm`, and declares it as `[plugins.NAME]` with these further lines.
    pub(crate) fn plugin(mut self, name: &str, component: &[u8], lines: &str) -> Self {
        self.tables.plugins += &format!("[plugins.{name}]\npath = \"{name}.wasm\"\n{lines}\n");
        self.file(&format!("{name}.wasm"), component)
    }

    /// Declares the test guest of that name. Unless `lines` sets `limits.cpu`, it gets plenty:
    /// the host's work counts as the filter's, and a debug build is slow at it.
    pub(crate) fn guest(self, name: &str, lines: &str) -> Self {
        let cpu = if lines.contains("limits.cpu") { "" } else { "limits.cpu = \"30s\"" };
        self.plugin(name, guest(name), &format!("{lines}\n{cpu}"))
    }

    pub(crate) fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.folder.write(name, content);
        self
    }

    /// For what else the folder needs before the start.
    pub(crate) fn prepare(self, change: impl FnOnce(&Folder)) -> Self {
        change(&self.folder);
        self
    }

    pub(crate) fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.into(), value.into()));
        self
    }

    /// Has libfaketime move the gateway's wall clock by what this file says, such as `-2h`.
    pub(crate) fn clock_offset(self, file: &Path) -> Self {
        let mut asking = Command::new("faketime");
        let library = Outcome::of(asking.args(["-m", "-f", "+0", "printenv", "LD_PRELOAD"])).stdout;
        self.env("LD_PRELOAD", library.trim())
            .env("FAKETIME_TIMESTAMP_FILE", file.to_str().unwrap())
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
            .env("NO_FAKE_STAT", "1")
    }

    /// Writes gateway.toml around `config`, and starts nothing.
    pub(crate) fn write(self, config: impl AsRef<str>) -> Folder {
        self.folder.write("gateway.toml", self.tables.around(config.as_ref()));
        self.folder
    }

    /// Writes gateway.toml around `config`, and waits until the gateway is ready.
    #[track_caller]
    pub(crate) fn start(self, config: impl AsRef<str>) -> Gateway {
        self.folder.write("gateway.toml", self.tables.around(config.as_ref()));
        // The gateway reloads for a file that changed as it started, which a test that waits for
        // its own reload could mistake for that. File times are this coarse.
        std::thread::sleep(Duration::from_millis(15));
        let mut command = self.folder.command(&["run"]);
        command.envs(self.environment);
        let mut gateway = Gateway::spawn(command, self.folder);
        gateway.tables = self.tables;
        gateway
    }
}

impl Tables {
    fn around(&self, config: &str) -> String {
        let Self { workers, server, listeners, plugins } = self;
        let listeners = match listeners.as_str() {
            "" => "[[listeners]]\naddress = \"127.0.0.1:0\"\n",
            listeners => listeners,
        };
        let workers = workers.unwrap_or(2);
        let text = format!("[server]\nworkers = {workers}\n{server}{listeners}{plugins}{config}\n");
        let fresh = freshly_built_plugins(&text);
        text + &fresh
    }
}

/// Where `GATEWRIGHT_TEST_BUNDLED` names a folder, its components stand in for the committed ones.
fn freshly_built_plugins(config: &str) -> String {
    let Some(folder) = std::env::var_os("GATEWRIGHT_TEST_BUNDLED") else { return String::new() };
    let is_used = |name: &str| {
        config.contains(&format!("use = \"{name}\""))
            && !config.contains(&format!("[plugins.{name}]"))
    };
    let table = |(name, grants): &(&str, &str)| {
        let path = std::path::absolute(Path::new(&folder).join(format!("{name}.wasm"))).unwrap();
        let path = toml::Value::from(path.to_str().unwrap());
        format!("[plugins.{name}]\npath = {path}\n{grants}\n")
    };
    BUNDLED.iter().filter(|(name, _)| is_used(name)).map(table).collect()
}

impl Gateway {
    pub(crate) fn builder() -> Builder {
        Builder { folder: Folder::new(), tables: Tables::default(), environment: Vec::new() }
    }

    #[track_caller]
    pub(crate) fn start(config: impl AsRef<str>) -> Self {
        Self::builder().start(config)
    }

    /// Starts a command of `folder` that serves, and waits until it is ready.
    #[track_caller]
    pub(crate) fn spawn(mut command: Command, folder: Folder) -> Self {
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let log = Log::default();
        log.follow(process.stdout.take().unwrap());
        log.follow(process.stderr.take().unwrap());
        let mut gateway =
            Self { log, folder, addresses: Vec::new(), tables: Tables::default(), process };
        gateway.log.wait_for("ready");
        let address = |line: &serde_json::Value| line["address"].as_str().unwrap().parse().unwrap();
        gateway.addresses = gateway.log.lines("listening").iter().map(address).collect();
        gateway
    }

    /// The first listener's.
    pub(crate) fn address(&self) -> SocketAddr {
        self.addresses[0]
    }

    pub(crate) fn connect(&self) -> Wire {
        Wire::connect(self.address())
    }

    pub(crate) fn request(&self, method: &str, target: &str) -> Call {
        Call::new(self.address(), method, target)
    }

    pub(crate) fn get(&self, target: &str) -> Call {
        self.request("GET", target)
    }

    pub(crate) fn post(&self, target: &str) -> Call {
        self.request("POST", target)
    }

    /// The whole gateway.toml that the builder would write around `config`.
    pub(crate) fn config(&self, config: impl AsRef<str>) -> String {
        self.tables.around(config.as_ref())
    }

    /// Makes a change, and waits for the next line with this message.
    #[track_caller]
    pub(crate) fn logs_after(&self, message: &str, change: impl FnOnce()) -> serde_json::Value {
        let before = self.log.lines(message).len();
        change();
        self.log.wait_for_count(message, before + 1).swap_remove(before)
    }

    /// Replaces the test's part of gateway.toml, and waits until the gateway has reloaded.
    #[track_caller]
    pub(crate) fn reconfigure(&self, config: impl AsRef<str>) {
        self.logs_after("reloaded", || self.folder.replace("gateway.toml", self.config(config)));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    pub(crate) fn pid(&self) -> Pid {
        Pid::from_child(&self.process)
    }

    /// Waits until the process has ended and the log is complete, and gives the exit code.
    #[track_caller]
    pub(crate) fn wait_for_exit(&mut self) -> Option<i32> {
        self.log.wait_for_end();
        self.process.wait().unwrap().code()
    }

    /// Stops it with SIGTERM, after which the log is complete.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert_eq!(self.wait_for_exit(), Some(0));
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if std::thread::panicking() {
            // The lines that explain a failure may still be waiting for their batch.
            std::thread::sleep(Duration::from_millis(200));
            let text = self.log.text();
            let lines: Vec<&str> = text.lines().collect();
            eprintln!("The end of the gateway's log:");
            for line in &lines[lines.len().saturating_sub(40)..] {
                eprintln!("{}", &line[..line.floor_char_boundary(1000)]);
            }
        }
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
