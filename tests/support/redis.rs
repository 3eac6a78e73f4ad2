//! A real Redis server.

use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{Folder, Port, eventually};

pub(crate) struct Redis {
    port: Port,
    folder: Folder,
    settings: String,
    server: Option<Child>,
}

impl Redis {
    pub(crate) fn new() -> Self {
        Self::with("")
    }

    /// `settings` are lines of redis.conf. With any that starts with `sentinel`, it is one.
    pub(crate) fn with(settings: &str) -> Self {
        let settings = settings.to_owned();
        let mut redis =
            Self { port: Port::reserve(), folder: Folder::new(), settings, server: None };
        redis.start();
        redis
    }

    /// Starts it empty, on the same port as before.
    pub(crate) fn start(&mut self) {
        let (port, settings) = (self.port(), &self.settings);
        self.folder
            .write("redis.conf", format!("bind 127.0.0.1\nport {port}\nsave ''\n{settings}"));
        let server = Command::new("redis-server")
            .arg("redis.conf")
            .args(self.setting("sentinel").map(|_| "--sentinel"))
            .current_dir(self.folder.path(""))
            .stdout(Stdio::null())
            .spawn();
        let hint = "these tests need redis-server; `cargo xtask test` installs it";
        self.server = Some(server.expect(hint));
        eventually("Redis answers", || self.query::<String>(&["PING"]).is_ok());
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.server.as_ref().unwrap()), signal).unwrap();
    }

    pub(crate) fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            let _ = server.kill();
            let _ = server.wait();
        }
    }

    /// The `[redis]` table. Its timeout is long, or a busy machine would look like an outage.
    pub(crate) fn table(&self) -> String {
        format!("[redis]\nurl = \"{}\"\ntimeout = \"30s\"\n", self.url())
    }

    pub(crate) fn keys(&self) -> Vec<String> {
        self.query(&["KEYS", "*"]).unwrap()
    }

    pub(crate) fn port(&self) -> u16 {
        self.port.address().port()
    }

    pub(crate) fn url(&self) -> String {
        format!("redis://{}", self.port.address())
    }

    fn setting(&self, name: &str) -> Option<&str> {
        self.settings.lines().find_map(|line| line.strip_prefix(name)).map(str::trim)
    }

    /// Runs a command whose words have one space between them.
    #[track_caller]
    pub(crate) fn run<T: redis::FromRedisValue>(&self, command: &str) -> T {
        self.query(&command.split(' ').collect::<Vec<_>>()).unwrap()
    }

    pub(crate) fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        if let Some(password) = self.setting("requirepass") {
            redis::cmd("AUTH").arg(password).exec(&mut connection)?;
        }
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}
