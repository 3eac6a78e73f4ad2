//! A real Redis server.

use std::process::{Child, Command, Stdio};

use super::{Folder, Port, eventually};

pub(crate) struct Redis {
    port: Port,
    folder: Folder,
    server: Option<Child>,
}

impl Redis {
    pub(crate) fn new() -> Self {
        let mut redis = Self { port: Port::reserve(), folder: Folder::new(), server: None };
        redis.start();
        redis
    }

    /// Starts it empty, on the same port as before.
    pub(crate) fn start(&mut self) {
        let port = self.port.address().port().to_string();
        let server = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port, "--save", ""])
            .current_dir(self.folder.path(""))
            .stdout(Stdio::null())
            .spawn();
        let hint = "these tests need redis-server; `cargo xtask test` installs it";
        self.server = Some(server.expect(hint));
        eventually("Redis answers", || self.query::<String>(&["PING"]).is_ok());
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

    fn url(&self) -> String {
        format!("redis://{}", self.port.address())
    }

    pub(crate) fn query<T: redis::FromRedisValue>(&self, words: &[&str]) -> redis::RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.stop();
    }
}
