//! Real clients and servers, with four bundled filters between them.

mod curl;
mod grpc;
mod memory;
mod setup;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::system::H2LOAD;

use self::setup::Setup;
pub(super) use self::setup::{python, venv};
use super::Rig;

pub(super) fn run(rig: &Rig) -> Result<()> {
    let setup = Setup::start(rig)?;
    curl::check(rig, &setup)?;
    h2load(rig, &setup)?;
    grpc::check(rig, &setup)?;
    websockets(rig, &setup)?;
    memory::check(rig, &setup)
}

fn expect(found: &str, part: &str) -> Result<()> {
    ensure!(found.contains(part), "expected `{part}` in:\n{found}");
    Ok(())
}

fn h2load(rig: &Rig, setup: &Setup) -> Result<()> {
    for url in [setup.url("http", "/http"), setup.url("https", "/http")] {
        rig.check(&format!("h2load gets 2,000 answers from {url}, and 2,000 refusals"), || {
            let load = |headers: &[String]| {
                let mut h2load = H2LOAD.command();
                h2load.args([
                    "--requests=2000",
                    "--clients=4",
                    "--max-concurrent-streams=16",
                    &url,
                ]);
                h2load.args(headers.iter().flat_map(|header| ["-H", header])).read()
            };
            expect(&load(&setup.user)?, "status codes: 2000 2xx")?;
            expect(&load(&[])?, "0 3xx, 2000 4xx")
        })?;
    }
    Ok(())
}

fn websockets(rig: &Rig, setup: &Setup) -> Result<()> {
    for scheme in ["ws", "wss"] {
        let url = setup.url(scheme, "/websocket");
        let talk = |headers: &[String]| {
            let mut client = setup.python("websocket_client.py");
            client.current_dir(&rig.folder).arg(&url).args(headers).read()
        };
        rig.check(&format!("{scheme}: messages, a ping and the close code pass"), || {
            expect(&talk(&setup.user)?, "4401 expired")
        })?;
        rig.check(&format!("{scheme}: handshakes are refused with 401, 403 and 429"), || {
            expect(&talk(&[])?, "401")?;
            expect(&talk(&setup.guest)?, "403")?;
            expect(&talk(&setup.once(scheme))?, "4401 expired")?;
            expect(&talk(&setup.once(scheme))?, "429")
        })?;
    }
    Ok(())
}
