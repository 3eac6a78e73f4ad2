//! The shop's parts, started as its README says.

use std::fs;
use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, Sender, channel};

use anyhow::Result;
use serde_json::Value;
use xtask_common::command::Run;
use xtask_common::server::Server;
use xtask_common::system::{self, PYTHON};
use xtask_common::workspace;

use crate::discovery::Eureka;
use crate::keycloak::Keycloak;
use crate::rig::Rig;
use crate::toolbox::backend::{listen, read_head};
use crate::toolbox::rabbitmq::Rabbit;
use crate::toolbox::redis;

pub(super) struct System<'a> {
    rig: &'a Rig,
    variables: Vec<(&'static str, String)>,
    /// What the gateways have sent to Zipkin.
    pub(super) spans: Receiver<Value>,
    _parts: (Keycloak, Rabbit, [Server; 2]),
}

impl<'a> System<'a> {
    /// All but the gateway and the services. `port` is where those will find the gateway.
    pub(super) fn start(rig: &'a Rig, port: u16) -> Result<Self> {
        system::require(&[PYTHON])?;
        fs::copy(example().join("gateway.toml"), rig.folder.join("gateway.toml"))?;
        let (redis, redis_port) = redis::start(rig)?;
        let eureka = Eureka::build()?;
        let registry = eureka.start(rig)?;
        let rabbit = Rabbit::start(rig, "")?;
        let keycloak = Keycloak::start(rig, &format!("http://127.0.0.1:{port}"))?;
        let (zipkin_port, spans) = receive_spans()?;
        let variables = vec![
            ("PORT", port.to_string()),
            ("ADMIN_PORT", "0".into()),
            ("REDIS_URL", format!("redis://127.0.0.1:{redis_port}")),
            ("EUREKA_URL", format!("http://ada:p%40ss@127.0.0.1:{}/eureka/", eureka.port)),
            ("KEYCLOAK_URL", format!("http://localhost:{}", keycloak.port)),
            ("ZIPKIN_URL", format!("http://127.0.0.1:{zipkin_port}")),
            ("RABBITMQ_URL", rabbit.url()),
            ("RABBITMQ_API", format!("http://127.0.0.1:{}/api", rabbit.management)),
        ];
        Ok(Self { rig, variables, spans, _parts: (keycloak, rabbit, [redis, registry]) })
    }

    /// Runs a command of the gateway, and gives what it printed.
    pub(super) fn gatewright(&self, line: &str) -> Result<String> {
        self.rig.gatewright().envs(self.variables.clone()).args(line.split(' ')).read()
    }

    pub(super) fn gateway(&self, port: u16) -> Result<Server> {
        let mut command = self.rig.gatewright();
        command.envs(self.variables.clone()).env("PORT", port.to_string()).arg("run");
        let mut server = self.rig.start(&format!("gateway-{port}"), &mut command)?;
        server.wait_for_port(port)?;
        Ok(server)
    }

    pub(super) fn service(&self, name: &str, key: &str) -> Result<Server> {
        let mut command = PYTHON.command();
        command.arg(example().join("service.py")).arg(name);
        self.rig.start(name, command.envs(self.variables.clone()).env("ORDER_SERVICE_KEY", key))
    }
}

fn example() -> PathBuf {
    workspace::root().join("config/examples/shop")
}

/// Takes spans as Zipkin would, until the task ends.
fn receive_spans() -> Result<(u16, Receiver<Value>)> {
    let (sender, spans) = channel();
    Ok((listen(move |connection| take(connection, &sender))?, spans))
}

fn take(mut connection: &TcpStream, spans: &Sender<Value>) -> io::Result<()> {
    let mut reader = BufReader::new(connection);
    let head = read_head(&mut reader);
    let stated =
        |line: String| line.to_lowercase().strip_prefix("content-length: ")?.parse::<u64>().ok();
    let length = head.into_iter().filter_map(stated).sum();
    let batch: Vec<Value> = serde_json::from_reader(reader.take(length))?;
    batch.into_iter().for_each(|span| drop(spans.send(span)));
    connection.write_all(b"HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
}
