//! The checks that a proxy does the job that it is measured for.

use anyhow::{Result, ensure};

use super::load;
use super::rig::Rig;

/// The upstream answers this with a `name=value` line for each header that matters.
pub(super) const HEADERS: &str = "/api/headers";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Job {
    /// Passes requests on, with forwarding headers.
    Forward,
    /// Also checks the key and the token, takes from a bucket, and logs a line with the path.
    Guard,
}

impl Job {
    pub(super) fn check(self, rig: &Rig, port: u16) -> Result<()> {
        let headers = rig.headers();
        let answer = load::get(port, HEADERS, &headers)?;
        ensure!(answer.status == 200, "a good request got {}", answer.status);
        ensure!(answer.body.contains("X-User-Roles="), "the upstream did not answer");
        for (name, value) in answer.body.lines().filter_map(|line| line.split_once('=')) {
            let is_expected = match name {
                "X-API-Key" => self == Self::Forward,
                _ => name.contains("Forwarded") || self == Self::Guard,
            };
            ensure!(value.is_empty() != is_expected, "the upstream got {name}: {value:?}");
        }
        if self == Self::Forward {
            return Ok(());
        }
        ensure!(answer.head.contains("x-ratelimit-remaining:"), "no bucket was taken from");
        let credentials = [("key", &rig.credentials.api_key), ("token", &rig.credentials.token)];
        for (name, good) in credentials {
            let bad = format!("{}WRONG-AA", &good[..good.len() - 8]);
            let headers: Vec<String> = headers.iter().map(|h| h.replace(good, &bad)).collect();
            let status = load::get(port, HEADERS, &headers)?.status;
            ensure!(status == 401, "a wrong {name} got {status}, not 401");
        }
        Ok(())
    }
}
