//! One multiplexed connection to Redis, which knows whether it is still open.

use std::path::PathBuf;
use std::{fmt, io};

use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::{
    AsyncConnectionConfig, Cmd, Pipeline, RedisConnectionInfo, RedisError, RedisFuture,
    RedisResult, Value,
};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinHandle;
use tokio::task::coop::unconstrained;
use tokio_rustls::TlsConnector;

/// With the library's 50, a call would wait one pass of the worker's queue for each 50 before it.
const UNSENT_CALLS: usize = 4096;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Address {
    Tcp(String, u16),
    Unix(PathBuf),
}

/// All that opening a connection takes, but the address.
#[derive(Clone)]
pub(super) struct Dialer {
    pub(super) login: RedisConnectionInfo,
    pub(super) tls: Option<Tls>,
    /// Refuse a server that is a replica. A sentinel that missed a failover may still name it.
    pub(super) checks_role: bool,
}

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) connector: TlsConnector,
    /// What certificates must be for, in place of the address's host.
    pub(super) server_name: Option<ServerName<'static>>,
}

/// The library's reconnecting clients are not used. They notice a closed idle connection only when
/// a call fails, and a failed write cannot safely be resent.
pub(super) struct Connection {
    calls: MultiplexedConnection,
    driver: JoinHandle<()>,
}

/// Sends commands on a connection.
pub(super) struct Calls {
    connection: MultiplexedConnection,
    /// Send `ASKING` before each command, as the target node of a migrating slot requires.
    asking: bool,
}

impl Address {
    /// The address of another server that this one reported. An empty host means this server's
    /// host.
    pub(super) fn peer(&self, host: &str, port: u16) -> Self {
        match self {
            Self::Tcp(own, _) if host.is_empty() => Self::Tcp(own.clone(), port),
            _ => Self::Tcp(host.to_owned(), port),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(host, port) if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp(host, port) => write!(f, "{host}:{port}"),
            Self::Unix(path) => path.display().fmt(f),
        }
    }
}

impl Dialer {
    pub(super) async fn open(&self, address: &Address) -> RedisResult<Connection> {
        let connection = match address {
            Address::Tcp(host, port) => self.over_tcp(host, *port).await?,
            Address::Unix(path) => self.over(UnixStream::connect(path).await?).await?,
        };
        if self.checks_role && connection.is_replica().await {
            return Err(io::Error::other("it is a replica, not the primary").into());
        }
        Ok(connection)
    }

    /// The error's text without the password. Redis echoes the arguments of an unknown command.
    pub(super) fn describe(&self, error: &RedisError) -> String {
        match self.login.password().filter(|password| !password.is_empty()) {
            Some(password) => error.to_string().replace(password, "***"),
            None => error.to_string(),
        }
    }

    async fn over_tcp(&self, host: &str, port: u16) -> RedisResult<Connection> {
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return self.over(stream).await };
        let name = match &tls.server_name {
            Some(name) => name.clone(),
            None => ServerName::try_from(host.to_owned()).map_err(io::Error::other)?,
        };
        self.over(tls.connector.connect(name, stream).await?).await
    }

    async fn over(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> RedisResult<Connection> {
        // The caller's one deadline covers connecting and answering together.
        let config = AsyncConnectionConfig::new()
            .set_response_timeout(None)
            .set_pipeline_buffer_size(UNSENT_CALLS);
        let (calls, driver) =
            MultiplexedConnection::new_with_config(&self.login, stream, config).await?;
        // With tokio's task budget, it would send only some of the calls in each pass of the queue.
        Ok(Connection { calls, driver: tokio::spawn(unconstrained(driver)) })
    }
}

impl Connection {
    pub(super) fn calls(&self) -> Calls {
        Calls { connection: self.calls.clone(), asking: false }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }

    /// Also false if the account may not run `ROLE`.
    async fn is_replica(&self) -> bool {
        let role = redis::cmd("ROLE").query_async::<Vec<Value>>(&mut self.calls()).await;
        matches!(role.as_deref(), Ok([Value::BulkString(role), ..]) if role != b"master")
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Calls {
    pub(super) fn asking(self, asking: bool) -> Self {
        Self { asking, ..self }
    }
}

impl ConnectionLike for Calls {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        if !self.asking {
            return self.connection.req_packed_command(command);
        }
        Box::pin(async move {
            // As one write, so that no other call comes between the two.
            let mut both = redis::pipe();
            both.cmd("ASKING").add_command(command.clone());
            let mut answers = self.connection.req_packed_commands(&both, 0, 2).await?;
            Ok(answers.pop().unwrap_or(Value::Nil))
        })
    }

    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.connection.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}
