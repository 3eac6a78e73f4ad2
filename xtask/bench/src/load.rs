//! Sends requests to a loopback port: many with wrk or h2load, or one with curl.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use xtask_common::command::Run;
use xtask_common::system::{CURL, H2LOAD, WRK};

use super::rig::{ORDER, Ports, Rig};

const CONNECTIONS: &str = "64";

#[derive(Clone)]
pub(super) enum Load {
    /// The requests of a file that [`Rig::write_requests`] wrote, over and over, by HTTP/1.1.
    Repeated(PathBuf),
    /// The same, to the port of something that stands before the proxy.
    Through(u16, PathBuf),
    /// The same, on one connection.
    Alone(PathBuf),
    /// The same, but each only once.
    Once(PathBuf),
    /// Large ones, on fewer connections.
    Large(PathBuf),
    /// The usual request, by HTTP/2 over TLS: 8 streams on each of 8 connections.
    Http2,
}

/// Requests that were all answered with 200.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Served {
    pub(super) requests: usize,
    pub(super) time: Duration,
}

impl Load {
    pub(super) fn run(&self, rig: &Rig, ports: Ports, seconds: u32) -> Result<Served> {
        let (file, connections, mode) = match self {
            Self::Repeated(file) | Self::Through(_, file) => (file, CONNECTIONS, "repeat"),
            Self::Alone(file) => (file, "1", "repeat"),
            Self::Once(file) => (file, CONNECTIONS, "once"),
            Self::Large(file) => (file, "8", "repeat"),
            Self::Http2 => return by_http2(rig, ports.tls, seconds),
        };
        let port = if let Self::Through(front, _) = self { *front } else { ports.plain };
        let mut wrk = WRK.command();
        wrk.args(["--threads", "1", "--timeout", "10s", "--connections", connections])
            .args(["--duration", &format!("{seconds}s"), "--script", "wrk.lua"])
            .arg(format!("http://127.0.0.1:{port}"))
            .arg("--")
            .arg(file)
            .arg(mode);
        served(&rig.pinned(&[rig.cores.load], &wrk).read()?)
    }
}

fn by_http2(rig: &Rig, port: u16, seconds: u32) -> Result<Served> {
    let mut h2load = H2LOAD.command();
    h2load.args(["--clients", "8", "--max-concurrent-streams", "8"]);
    h2load.args(["--duration", &seconds.to_string()]);
    h2load.args(rig.headers().iter().flat_map(|header| ["--header", header]));
    h2load.arg(format!("https://127.0.0.1:{port}{ORDER}"));
    let output = rig.pinned(&[rig.cores.load], &h2load).read()?;
    let counts = |start: &str| -> Vec<usize> {
        let line = output.lines().find_map(|line| line.strip_prefix(start)).unwrap_or_default();
        line.split(' ').filter_map(|word| word.parse().ok()).collect()
    };
    let ([_, _, _, requests @ (1..), 0, 0, 0], [_, 0, 0, 0]) =
        (&counts("requests: ")[..], &counts("status codes: ")[..])
    else {
        bail!("not every request got a 2xx:\n{output}");
    };
    ensure!(output.contains("Application protocol: h2"), "it was not HTTP/2:\n{output}");
    Ok(Served { requests: *requests, time: Duration::from_secs(seconds.into()) })
}

/// Reads the line that `wrk.lua` prints.
fn served(output: &str) -> Result<Served> {
    let counts = output.lines().find_map(|line| line.strip_prefix("counts: ")).unwrap_or_default();
    let counts: Vec<usize> = counts.split(' ').map_while(|count| count.parse().ok()).collect();
    let [requests, good, errors, micros] = counts[..] else {
        bail!("wrk did not report its counts:\n{output}");
    };
    ensure!(requests > 0, "no request was answered");
    ensure!(good == requests, "only {good} of {requests} responses were 200");
    ensure!(errors == 0, "{errors} requests broke off or timed out");
    Ok(Served { requests, time: Duration::from_micros(micros as u64) })
}

pub(super) struct Answer {
    pub(super) status: u16,
    /// In lower case.
    pub(super) head: String,
    pub(super) body: String,
}

pub(super) fn get(port: u16, path: &str, headers: &[String]) -> Result<Answer> {
    let text = CURL
        .command()
        .args(["--disable", "--silent", "--show-error", "--include", "--noproxy", "*"])
        .args(["--max-time", "120"])
        .args(headers.iter().flat_map(|header| ["--header", header]))
        .arg(format!("http://127.0.0.1:{port}{path}"))
        .read()?;
    let (head, body) = text.split_once("\r\n\r\n").unwrap_or((&text, ""));
    let status = head.split_whitespace().nth(1).and_then(|status| status.parse().ok());
    let status = status.with_context(|| format!("this is no HTTP response: {head}"))?;
    Ok(Answer { status, head: head.to_lowercase(), body: body.into() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_counts_only_if_every_request_got_200() {
        let expected = Served { requests: 90, time: Duration::from_secs(2) };
        assert_eq!(served("Running\ncounts: 90 90 0 2000000").unwrap(), expected);
        for bad in ["counts: 90 89 0 2000000", "counts: 90 90 1 2000000", "counts: 0 0 0 9", ""] {
            assert!(served(bad).is_err(), "{bad}");
        }
    }
}
