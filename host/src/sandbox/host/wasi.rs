//! What WASI gives a guest: clocks, randomness, and somewhere to print. No sockets or environment.
//! `files` and `wasi_http` have the rest.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::AsyncWrite;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use super::Host;
use crate::runtime::slot::Slot;

const MAX_RANDOM_BYTES: u64 = 64 << 10;
const MAX_WASI_HANDLES: usize = 1024;
/// Only the end of the output is kept, because a panic's message comes last.
const MAX_OUTPUT_BYTES: usize = 8 << 10;

pub(super) struct Wasi {
    context: WasiCtx,
    pub(super) table: ResourceTable,
    output: Output,
}

impl Wasi {
    pub(super) fn new() -> Self {
        let output = Output::default();
        let context = WasiCtx::builder()
            .stdout(output.clone())
            .stderr(output.clone())
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .max_random_size(MAX_RANDOM_BYTES)
            .build();
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_WASI_HANDLES);
        Self { context, table, output }
    }

    pub(super) fn take_output(&self) -> Option<String> {
        let mut printed = self.output.0.take().filter(|printed| !printed.is_empty())?;
        Some(String::from_utf8_lossy(printed.make_contiguous()).into())
    }
}

impl WasiView for Host {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi.context, table: &mut self.wasi.table }
    }
}

/// Stdout and stderr together.
#[derive(Clone, Default)]
struct Output(Arc<Slot<VecDeque<u8>>>);

impl Output {
    fn push(&self, bytes: &[u8]) {
        let mut printed = self.0.take().unwrap_or_default();
        printed.extend(&bytes[bytes.len().saturating_sub(MAX_OUTPUT_BYTES)..]);
        let excess = printed.len().saturating_sub(MAX_OUTPUT_BYTES);
        printed.drain(..excess);
        self.0.put(printed);
    }
}

impl IsTerminal for Output {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Output {
    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

impl OutputStream for Output {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.push(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_OUTPUT_BYTES)
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Output {
    async fn ready(&mut self) {}
}

impl AsyncWrite for Output {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.push(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
