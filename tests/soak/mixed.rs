//! Every kind of traffic at once, while one thing after another goes wrong.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::clients::{Client, Ending, Kind};
use super::faults::{FAULTS, Site};
use super::setting;
use super::ticket::{Conduct, Ticket, Tokens};
use crate::support::*;

const ANSWERED: [Kind; 5] = [Kind::Http1, Kind::Http2, Kind::WebSocket, Kind::Stream, Kind::Large];

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn mixed_traffic_under_faults() {
    let mut site = Site::new();
    let (address, tokens) = (site.gateway.address(), Tokens::from(&site.issuer));
    let (numbers, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let draw = || Ticket(numbers.fetch_add(1, Relaxed));
    // By the kind of traffic, and whether it was honest.
    let endings = Mutex::new(BTreeMap::<(Kind, bool, Ending), u64>::new());

    thread::scope(|scope| {
        let stop_all = || scopeguard::guard((), |()| is_over.store(true, Relaxed));
        let (tokens, endings, is_over) = (&tokens, &endings, &is_over);
        for kind in ANSWERED.into_iter().chain([Kind::Http1, Kind::Http1, Kind::Abandoned]) {
            scope.spawn(move || {
                let (_on_panic, mut client) = (stop_all(), Client::new(address, tokens));
                while !is_over.load(Relaxed) {
                    for (ticket, ending) in client.send(kind, draw) {
                        let is_honest = ticket.conduct() == Conduct::Honest;
                        *endings.lock().entry((kind, is_honest, ending)).or_default() += 1;
                    }
                }
            });
        }
        let _at_the_end = stop_all();
        cause_faults(&mut site, is_over);
    });

    let endings = endings.into_inner();
    for ((kind, is_honest, ending), count) in &endings {
        println!("{count:>9} {kind:?}, {}: {ending:?}", if *is_honest { "honest" } else { "bad" });
    }
    println!("{:>9} requests in all", numbers.load(Relaxed));
    let mut client = Client::new(address, &tokens);
    for kind in ANSWERED {
        assert!(endings.contains_key(&(kind, true, Ending::Served)), "{kind:?} was never served");
        let is_served = |(_, ending): &(Ticket, Ending)| *ending == Ending::Served;
        eventually("the gateway has recovered", || client.send(kind, draw).iter().any(is_served));
    }
    drop(client);
    // It stops in time only if no request is left in flight.
    site.gateway.signal(rustix::process::Signal::TERM);
    assert_eq!(site.gateway.wait_for_exit(), Some(0));
    assert_eq!(site.gateway.log.wait_for("stopped")["connections_cut"], 0);
    site.assert_sound();
}

/// Goes through all faults, in a new order each time, until the time is up.
fn cause_faults(site: &mut Site, is_over: &AtomicBool) {
    let (start, length) = (Instant::now(), Duration::from_secs(setting("SECONDS")));
    let (mut dice, mut faults, mut count) = (fastrand::Rng::with_seed(1), FAULTS, 0);
    while start.elapsed() < length && !is_over.load(Relaxed) {
        dice.shuffle(&mut faults);
        for fault in faults {
            site.suffer(fault, Duration::from_millis(dice.u64(50..1500)));
            thread::sleep(Duration::from_millis(dice.u64(..1000)));
            site.assert_sound();
            count += 1;
        }
        let seconds = start.elapsed().as_secs();
        println!("{seconds:>5} s, {count} faults: {:?}", Footprint::of(&site.gateway));
    }
}
