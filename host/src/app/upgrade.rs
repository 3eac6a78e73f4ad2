//! Replaces the running binary without closing a listener.
//!
//! The old process starts the new one, with a Unix socket as its standard input. On that it sends a
//! line of JSON that says what each listening socket is for, with the sockets attached. The new
//! process loads the configuration, begins to accept, and answers with a line. Only then does the old
//! one stop accepting. Different releases talk this way, so the two lines may only gain fields.

use std::env;
use std::io::{self, BufRead, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{self, Command};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use rustix::io::{FdFlags, fcntl_setfd};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use scopeguard::ScopeGuard;
use sd_notify::NotifyState;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncBufReadExt;

use crate::admin::Successor;
use crate::server::{Inherited, Purpose, Socket};

/// Set for the new process.
const VARIABLE: &str = "GATEWRIGHT_TAKE_OVER";
/// The most that Linux passes in one message.
const MAX_SOCKETS: usize = 253;
const CONTROL_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_SOCKETS));
/// The new process may have to compile every plugin again.
const START_TIME: Duration = Duration::from_secs(10 * 60);

#[derive(Serialize, Deserialize)]
struct Offer {
    sockets: Vec<Purpose>,
}

#[derive(Serialize, Deserialize)]
struct Answer {
    version: String,
    /// None if it serves.
    error: Option<String>,
}

/// The new process's line to the old one.
pub(super) struct Predecessor(UnixStream);

/// Returns once the new process serves. If this fails or is cancelled, that process is ended.
pub(super) async fn start_successor(sockets: &[&Socket]) -> anyhow::Result<Successor> {
    check_supervisor()?;
    let (ours, theirs) = UnixStream::pair()?;
    send_offer(&ours, sockets)?;
    // The name that it was started by, since `current_exe` would lead past a switched symlink.
    let mut arguments = env::args_os();
    let program = arguments.next().context("this process has no name")?;
    let name = program.to_string_lossy();
    let started = Command::new(&program)
        .args(arguments)
        .env(VARIABLE, "1")
        .stdin(OwnedFd::from(theirs))
        .spawn();
    let child =
        scopeguard::guard(started.with_context(|| format!("cannot start {name}"))?, |mut it| {
            let _ = it.kill();
            let _ = it.wait();
        });
    ours.set_nonblocking(true)?;
    let mut lines = tokio::io::BufReader::new(tokio::net::UnixStream::from_std(ours)?).lines();
    let line = tokio::time::timeout(START_TIME, lines.next_line()).await;
    let line = line.map_err(|_| anyhow!("{name} was not ready within {START_TIME:?}"))?;
    match line.ok().flatten().and_then(|line| serde_json::from_str(&line).ok()) {
        Some(Answer { version, error: None }) => {
            let pid = ScopeGuard::into_inner(child).id();
            let _ = sd_notify::notify(&[NotifyState::MainPid(pid)]);
            Ok(Successor { version, pid })
        }
        Some(Answer { version, error: Some(error) }) => {
            bail!("Gatewright {version} cannot start: {error}")
        }
        None => bail!("{name} ended without taking the listeners; the gateway's log may say why"),
    }
}

/// Refuses where the end of this process is known to end the new one too.
fn check_supervisor() -> anyhow::Result<()> {
    let own = process::id();
    ensure!(own != 1, "a container ends with its first process; replace the container instead");
    ensure!(
        env::var("SYSTEMD_EXEC_PID") != Ok(own.to_string())
            || env::var_os("NOTIFY_SOCKET").is_some(),
        "systemd would stop the service when this process ends; give it Type=notify, and restart it once"
    );
    Ok(())
}

fn send_offer(channel: &UnixStream, sockets: &[&Socket]) -> anyhow::Result<()> {
    ensure!(sockets.len() <= MAX_SOCKETS, "at most {MAX_SOCKETS} listeners can be handed over");
    let offer = Offer { sockets: sockets.iter().map(|socket| socket.purpose).collect() };
    let line = serde_json::to_string(&offer)? + "\n";
    let descriptors = Vec::from_iter(sockets.iter().map(|socket| socket.as_fd()));
    let mut space = [MaybeUninit::uninit(); CONTROL_BYTES];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    let sent =
        sendmsg(channel, &[IoSlice::new(line.as_bytes())], &mut control, SendFlags::empty())?;
    Ok((&*channel).write_all(&line.as_bytes()[sent..])?)
}

impl Predecessor {
    /// None unless a gateway has started this process to replace it.
    pub(super) fn find() -> anyhow::Result<Option<(Self, Inherited)>> {
        if env::var_os(VARIABLE).is_none() {
            return Ok(None);
        }
        let channel = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        let (mut first, mut space) = ([0], [MaybeUninit::uninit(); CONTROL_BYTES]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(&channel, &mut [IoSliceMut::new(&mut first)], &mut control, RecvFlags::empty())?;
        let mut descriptors = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(passed) = message {
                descriptors.extend(passed);
            }
        }
        descriptors.iter().try_for_each(|it| fcntl_setfd(it, FdFlags::CLOEXEC))?;
        let mut line = String::new();
        BufReader::new(first.chain(&channel)).read_line(&mut line)?;
        let Offer { sockets } = serde_json::from_str(&line)?;
        let sockets = descriptors.into_iter().map(Into::into).zip(sockets.into_iter().map(Some));
        Ok(Some((Self(channel), Inherited::of(sockets))))
    }

    /// Tells the old process that this one serves, or why it cannot.
    pub(super) fn answer(mut self, error: Option<String>) {
        let answer = Answer { version: env!("CARGO_PKG_VERSION").into(), error };
        // If the old process is gone, this one serves all the same.
        let _ = writeln!(self.0, "{}", serde_json::json!(answer));
    }
}
