//! One multiplexed connection to Redis, which knows whether it is still open.

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, ErrorKind, RedisConnectionInfo,
    RedisResult,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinHandle;

/// The library's own reconnecting client finds out that an idle connection was closed only by
/// failing a call on it, and a failed write cannot safely be sent again.
pub(super) struct Connection {
    calls: MultiplexedConnection,
    driver: JoinHandle<()>,
}

impl Connection {
    pub(super) async fn open(server: &ConnectionInfo) -> RedisResult<Self> {
        let settings = server.redis_settings();
        match server.addr() {
            ConnectionAddr::Tcp(host, port) => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                Self::over(stream, settings).await
            }
            ConnectionAddr::Unix(path) => {
                Self::over(UnixStream::connect(path).await?, settings).await
            }
            _ => Err((ErrorKind::InvalidClientConfig, "unsupported kind of address").into()),
        }
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        settings: &RedisConnectionInfo,
    ) -> RedisResult<Self> {
        // The caller's one deadline covers connecting and answering together.
        let config = AsyncConnectionConfig::new().set_response_timeout(None);
        let (calls, driver) =
            MultiplexedConnection::new_with_config(settings, stream, config).await?;
        Ok(Self { calls, driver: tokio::spawn(driver) })
    }

    pub(super) fn calls(&self) -> MultiplexedConnection {
        self.calls.clone()
    }

    pub(super) fn is_closed(&self) -> bool {
        self.driver.is_finished()
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}
