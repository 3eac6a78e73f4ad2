//! The ways in which a client's connection ends.

use std::future::poll_fn;
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::time::Duration;

use http::StatusCode;
use tokio::io::{AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_util::either::Either;

use super::watched::Stream;
use crate::exchange::Duplex;

const LINGER_IN_SILENCE: Duration = Duration::from_secs(2);
/// Some clients read the response only after they have sent the whole request.
const LINGER_AT_MOST: Duration = Duration::from_secs(30);

/// A lingering close, as in nginx: sends an empty response if there is a `status`, then discards
/// input. Closing with unread bytes would reset the connection, which can destroy the response.
pub(super) async fn linger(mut stream: impl Duplex, status: Option<StatusCode>) {
    let closing = async move {
        if let Some(status) = status {
            stream.write_all(last_answer(status).as_bytes()).await?;
        }
        stream.shutdown().await?;
        while timeout(LINGER_IN_SILENCE, discard(&mut stream)).await?? > 0 {}
        std::io::Result::Ok(())
    };
    let _ = Box::pin(timeout(LINGER_AT_MOST, closing)).await;
}

/// Reads once, into the stack, so that a lingering connection holds no buffer.
fn discard(stream: &mut impl Duplex) -> impl Future<Output = std::io::Result<usize>> {
    poll_fn(|cx| {
        let mut room = [MaybeUninit::uninit(); 16 << 10];
        let mut unwanted = ReadBuf::uninit(&mut room);
        Pin::new(&mut *stream).poll_read(cx, &mut unwanted).map_ok(|()| unwanted.filled().len())
    })
}

/// Like `linger`, but frees the descriptor at once, at the risk that the response is lost.
pub(super) fn answer_and_close(stream: TcpStream, status: StatusCode) {
    // tokio would not write to a new socket before it has polled it.
    if let Ok(mut stream) = stream.into_std() {
        let _ = std::io::Write::write(&mut stream, last_answer(status).as_bytes());
    }
}

fn last_answer(status: StatusCode) -> String {
    format!("HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
}

pub(super) async fn close(mut stream: Stream) {
    let _ = timeout(LINGER_IN_SILENCE, stream.shutdown()).await;
}

/// Aborts with a TCP reset. A client that reads until EOF, as in HTTP/1.0, would take an orderly
/// close for the end of the body.
pub(super) fn reset(stream: Stream) {
    let socket = match &stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    };
    let _ = socket.set_zero_linger();
}
