//! Requests at a fixed rate, each of them timed.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rustix::thread::{CpuSet, sched_setaffinity};
use socket2::{Domain, Socket, Type};

use super::rig::{ORDER, Rig};

const CONNECTIONS: u32 = 8;

/// Sends requests evenly, on a few connections.
#[derive(Clone, Copy)]
pub(super) struct Client {
    pub(super) address: Ipv4Addr,
    /// Requests a second.
    pub(super) rate: u32,
}

#[derive(Default)]
pub(super) struct Timed {
    /// Of the requests that got 200, sorted.
    pub(super) times: Vec<Duration>,
    /// The requests that got another answer, or none.
    pub(super) refused: usize,
}

pub(super) struct Connection {
    socket: BufReader<TcpStream>,
    request: String,
}

impl Connection {
    pub(super) fn open(rig: &Rig, port: u16) -> Result<Self> {
        Self::over(rig, TcpStream::connect((Ipv4Addr::LOCALHOST, port))?)
    }

    fn open_from(rig: &Rig, address: Ipv4Addr, port: u16) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&SocketAddr::from((address, 0)).into())?;
        socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())?;
        Self::over(rig, socket.into())
    }

    fn over(rig: &Rig, socket: TcpStream) -> Result<Self> {
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(Duration::from_secs(120)))?;
        let request = rig.request(&format!("GET {ORDER}"));
        Ok(Self { socket: BufReader::with_capacity(1024, socket), request })
    }

    /// Fails unless the answer is 200.
    pub(super) fn ask(&mut self) -> Result<()> {
        self.socket.get_mut().write_all(self.request.as_bytes())?;
        let (mut line, mut length) = (String::new(), 0);
        self.socket.read_line(&mut line)?;
        ensure!(line.starts_with("HTTP/1.1 200"), "the answer is {line:?}");
        while line.len() > 2 {
            line.clear();
            self.socket.read_line(&mut line)?;
            if let Some((name, value)) = line.split_once(':')
                && name.eq_ignore_ascii_case("content-length")
            {
                length = value.trim().parse()?;
            }
        }
        Ok(self.socket.read_exact(&mut vec![0; length])?)
    }
}

impl Client {
    pub(super) fn send(self, rig: &Rig, port: u16, seconds: u32) -> Result<Timed> {
        let began = Instant::now() + Duration::from_millis(50);
        let send = |first: u32| -> Result<Timed> {
            let mut core = CpuSet::new();
            core.set(rig.cores.load as usize);
            sched_setaffinity(None, &core)?;
            let mut connection = Connection::open_from(rig, self.address, port)?;
            let mut timed = Timed::default();
            let mut is_served = || {
                let is_served = connection.ask().is_ok();
                if !is_served {
                    // The rest of the answer is unread, and the proxy may have closed its end.
                    timed.refused += 1;
                    connection = Connection::open_from(rig, self.address, port)?;
                }
                anyhow::Ok(is_served)
            };
            is_served()?;
            for number in (first..self.rate * seconds).step_by(CONNECTIONS as usize) {
                let due = began + Duration::from_secs(1) * number / self.rate;
                // A request that an earlier one held up has waited since it was due. Waking up late
                // is this program's own fault.
                let start = due.checked_duration_since(Instant::now()).map_or(due, |wait| {
                    thread::sleep(wait);
                    Instant::now()
                });
                if is_served()? {
                    timed.times.push(start.elapsed());
                }
            }
            Ok(timed)
        };
        let mut all = Timed::default();
        thread::scope(|scope| {
            let threads =
                Vec::from_iter((0..CONNECTIONS).map(|first| scope.spawn(move || send(first))));
            threads.into_iter().try_for_each(|thread| {
                let timed = thread.join().map_err(|_| anyhow!("a client panicked"))??;
                all.times.extend(timed.times);
                all.refused += timed.refused;
                anyhow::Ok(())
            })
        })?;
        all.times.sort();
        Ok(all)
    }
}

impl Timed {
    /// The time of this percentile. It is infinite if no request was served.
    pub(super) fn micros_at(&self, percent: usize) -> f64 {
        let time = self.times.get(self.times.len() * percent / 100);
        time.map_or(f64::INFINITY, |time| time.as_secs_f64() * 1e6)
    }
}
