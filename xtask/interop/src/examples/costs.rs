//! The time that `aggregate` takes, and the memory that `geoip` does.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::machine::Footprint;
use xtask_common::system::{self, WRK};
use xtask_common::venv::Venv;

use super::{Rig, serve};
use crate::clients::python;
use crate::toolbox::backend::listen;
use crate::toolbox::http::{Call, eventually};

const DATABASE: &str = "GeoLite2-City.mmdb";

/// Answers each GET after `delay`, with its `X-Country` as a JSON string.
fn answer(mut connection: &TcpStream, delay: Duration) -> io::Result<()> {
    let mut country = String::new();
    for line in BufReader::new(connection).lines() {
        let line = line?;
        if let Some(value) = line.strip_prefix("x-country: ") {
            country = value.into();
        } else if line.is_empty() {
            thread::sleep(delay);
            let length = country.len() + 2;
            connection.write_all(
                format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n{country:?}")
                    .as_bytes(),
            )?;
        }
    }
    Ok(())
}

pub(super) fn aggregate(rig: &Rig) -> Result<()> {
    let backend = listen(|connection| answer(connection, Duration::from_millis(200)))?;
    let (_gateway, port) = serve(rig, "aggregate", backend)?;
    let mut times = rig.check("aggregate joins three answers", || {
        let time = |_| {
            let start = Instant::now();
            let joined = Call::get(&format!("http://127.0.0.1:{port}/home")).succeed()?.json()?;
            ensure!(
                joined["news"] == "" && joined["offers"] == "" && joined["weather"] == "",
                "{joined}"
            );
            Ok(start.elapsed())
        };
        (0..9).map(time).collect::<Result<Vec<_>>>()
    })?;
    times.sort();
    println!("  Three calls of 200 ms: {} ms, with the start of curl", times[4].as_millis());
    Ok(())
}

pub(super) fn geoip(rig: &Rig, venv: &Venv) -> Result<()> {
    system::require(&[WRK])?;
    for country in ["NO", "SE"] {
        python(venv, "geoip_database.py")
            .current_dir(&rig.folder)
            .args([country, country])
            .read()?;
    }
    let install = |country: &str| -> io::Result<u64> {
        let size = fs::copy(rig.folder.join(country), rig.folder.join("next"))?;
        fs::rename(rig.folder.join("next"), rig.folder.join(DATABASE)).map(|()| size)
    };
    let size = install("NO")?;
    let (gateway, port) =
        serve(rig, "geoip", listen(|connection| answer(connection, Duration::ZERO))?)?;
    let url = format!("http://127.0.0.1:{port}/");

    let most = rig.check(
        "geoip follows six replacements of its file beside 64 clients, and fails none",
        || {
            thread::scope(|scope| {
                let load =
                    scope.spawn(|| WRK.command().args(["-t1", "-c64", "-d15s", &url]).read());
                let swaps = scope.spawn(|| {
                    ["SE", "NO"].repeat(3).into_iter().try_for_each(|country| {
                        install(country)?;
                        eventually(Duration::from_secs(30), || {
                            ensure!(
                                Call::get(&url).succeed()?.json()? == country,
                                "the last file serves"
                            );
                            Ok(())
                        })
                    })
                });
                let mut most = 0;
                while !load.is_finished() {
                    most = most.max(Footprint::of_tree(gateway.id())?.resident_bytes);
                    thread::sleep(Duration::from_millis(10));
                }
                swaps.join().expect("it does not panic")?;
                let report = load.join().expect("it does not panic")?;
                ensure!(
                    !report.contains("Non-2xx") && !report.contains("Socket errors"),
                    "{report}"
                );
                Ok(most)
            })
        },
    )?;
    println!("  With a file of {} MiB: at most {} MiB resident", size >> 20, most >> 20);
    Ok(())
}
