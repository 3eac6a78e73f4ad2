//! Sends requests to a loopback port: many with wrk, or one with curl.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::rig::{Rig, config};
use crate::command::Run;
use crate::system::{CURL, WRK};

pub(super) struct Scenario {
    pub(super) title: &'static str,
    pub(super) path: &'static str,
    pub(super) connections: u32,
}

/// Requests that were all answered with 200.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Served {
    pub(super) requests: usize,
    pub(super) time: Duration,
}

impl Scenario {
    pub(super) fn run(&self, rig: &Rig, port: u16, seconds: u32) -> Result<Served> {
        let mut wrk = WRK.command();
        wrk.args(["--threads", "1", "--timeout", "10s"])
            .args(["--connections", &self.connections.to_string()])
            .args(["--duration", &format!("{seconds}s")])
            .args(rig.headers().iter().flat_map(|header| ["--header", header]))
            .arg("--script")
            .arg(rig.write(&config!("count.lua"), port)?)
            .arg(format!("http://127.0.0.1:{port}{}", self.path));
        served(&rig.pinned(rig.cores.load, &wrk).read()?)
    }
}

/// Reads the line that `count.lua` prints.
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
