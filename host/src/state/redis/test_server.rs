//! A real redis-server for one test.

use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use redis::FromRedisValue;
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::Redis;
use crate::config;
use crate::state::tests::eventually;
use crate::state::{Memory, State};

pub(super) const PASSWORD: &str = "open-sesame";

pub(in crate::state) struct RedisServer {
    directory: TempDir,
    process: Option<Child>,
}

impl RedisServer {
    pub(in crate::state) async fn started() -> Self {
        let mut server = Self::stopped();
        server.start().await;
        server
    }

    pub(super) fn stopped() -> Self {
        Self { directory: TempDir::new().unwrap(), process: None }
    }

    pub(super) async fn start(&mut self) {
        let socket = self.directory.path().join("socket");
        let process = Command::new("redis-server")
            .args(["--port", "0", "--save", "", "--requirepass", PASSWORD, "--unixsocket"])
            .arg(&socket)
            .current_dir(&self.directory)
            .stdout(Stdio::null())
            .spawn();
        self.process = Some(process.expect("these tests need redis-server on the PATH"));
        eventually(async || UnixStream::connect(&socket).is_ok()).await;
    }

    pub(super) fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    pub(super) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.process.as_ref().unwrap()), signal).unwrap();
    }

    /// The state of one more gateway on this server.
    pub(in crate::state) fn gateway(&self) -> State {
        self.gateway_with(PASSWORD, "30s")
    }

    pub(super) fn gateway_with(&self, password: &str, timeout: &str) -> State {
        let table =
            format!("url = '{}'\nprefix = 'test'\ntimeout = '{timeout}'", self.url(password));
        let redis = Redis::new(&config::read(&table, "gateway.toml".as_ref()).unwrap()).unwrap();
        State::new(Memory::new(), Some(redis))
    }

    /// A failed bucket script goes unseen otherwise, since the local bucket answers for it.
    pub(in crate::state) fn assert_no_script_failed(&self) {
        let stats: String = self.query("INFO commandstats");
        let failures = stats.lines().find(|line| line.starts_with("cmdstat_evalsha:"));
        let failures = failures.and_then(|line| line.split("failed_calls=").nth(1)).unwrap_or("0");
        let errors: String = self.query("INFO errorstats");
        let unloaded =
            errors.lines().find_map(|line| line.strip_prefix("errorstat_NOSCRIPT:count="));
        assert_eq!(failures, unloaded.unwrap_or("0"), "{errors}");
    }

    pub(super) fn query<T: FromRedisValue>(&self, command: &str) -> T {
        let client = redis::Client::open(self.url(PASSWORD)).unwrap();
        let words: Vec<_> = command.split(' ').collect();
        redis::Cmd::new().arg(words).query(&mut client.get_connection().unwrap()).unwrap()
    }

    fn url(&self, password: &str) -> String {
        format!("unix://{}/socket?pass={password}", self.directory.path().display())
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.stop();
    }
}
