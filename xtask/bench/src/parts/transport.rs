//! TLS with HTTP/2, and large bodies.

use anyhow::Result;

use crate::job::Job::Forward;
use crate::load::Load;
use crate::rig::Rig;
use crate::{peers, proxy, report};

const MIB: usize = 1 << 20;

pub(crate) fn run(rig: &Rig) -> Result<()> {
    for (title, load) in loads(rig)? {
        let both = [peers::nginx(rig, Forward)?, peers::gatewright(rig, Forward)?];
        let rows = proxy::measure(rig, &both.map(|proxy| (proxy, load.clone())))?;
        report::print(title, &report::table(&rows));
    }
    Ok(())
}

fn loads(rig: &Rig) -> Result<[(&'static str, Load); 3]> {
    let download = rig.write_requests("download", [rig.request("GET /api/files/download")])?;
    let end = format!("\r\nContent-Length: {MIB}\r\n\r\n{}", "x".repeat(MIB));
    let upload = rig.request("POST /api/files/upload").replace("\r\n\r\n", &end);
    Ok([
        ("A small GET by HTTP/2 over TLS, on 8 connections of 8 streams", Load::Http2),
        ("A download of 1 MiB, on 8 connections", Load::Large(download)),
        (
            "An upload of 1 MiB, on 8 connections",
            Load::Large(rig.write_requests("upload", [upload])?),
        ),
    ])
}
