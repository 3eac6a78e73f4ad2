//! Every kind of traffic at once, while one thing after another goes wrong, or beside a noisy
//! neighbour.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::clients::{Client, Ending, Kind};
use super::faults::{FAULTS, Fault, RELOADS, Site};
use super::neighbour::{Deed, Neighbour};
use super::setting;
use super::ticket::{Conduct, Ticket, Tokens, neighbours_credentials};
use crate::support::*;

const ANSWERED: [Kind; 6] =
    [Kind::Http1, Kind::Http2, Kind::WebSocket, Kind::Stream, Kind::Large, Kind::Buffered];
const MOST_RESIDENT_MIB: usize = 512;

/// By the kind of traffic, and whether it was honest.
type Endings = BTreeMap<(Kind, bool, Ending), u64>;

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn mixed_traffic_under_faults() {
    let mut site = Site::new();
    send_traffic(&mut site, |site, is_over| {
        cause_faults(site, &FAULTS, setting("SECONDS"), is_over);
    });
    assert_recovers_and_stops(site);
}

#[test]
#[ignore = "`cargo xtask soak` runs it"]
fn mixed_traffic_beside_a_noisy_neighbour() {
    let mut site = Site::new();
    let neighbour = Neighbour::start(site.gateway.address(), neighbours_credentials(&site.issuer));
    let mut resident_mib = 0;
    let endings = send_traffic(&mut site, |site, is_over| {
        resident_mib = cause_faults(site, &RELOADS, setting("SECONDS") / 4, is_over);
        for limit in [
            (Deed::Floods, Some(429)),
            (Deed::StaysSilent, None),
            (Deed::StallsUploads("/streamed"), Some(503)),
        ] {
            let is_reached = || is_over.load(Relaxed) || neighbour.seen().contains_key(&limit);
            eventually(&format!("the neighbour gets as far as {limit:?}"), is_reached);
        }
    });
    let seen = neighbour.seen();
    drop(neighbour);
    for ((deed, status), count) in &seen {
        let ending = status.map_or("closed".into(), |status| status.to_string());
        println!("{count:>9} of the neighbour, {deed:?}: {ending}");
    }

    let is_own_doing = |&(kind, is_honest, ending): &(Kind, bool, Ending)| match ending {
        Ending::Served => true,
        Ending::Refused(status) => !is_honest && matches!(status, 401 | 500),
        Ending::Cut => kind == Kind::Abandoned,
    };
    let lost = Vec::from_iter(endings.iter().filter(|(ending, _)| !is_own_doing(ending)));
    println!("{}", site.refusals());
    assert!(lost.is_empty(), "the neighbour cost the others {lost:?}");
    assert!(resident_mib < MOST_RESIDENT_MIB, "the gateway took {resident_mib} MiB");
    assert_recovers_and_stops(site);
}

/// Sends every kind of traffic until `meanwhile` returns, which it should once its flag is set.
fn send_traffic(site: &mut Site, meanwhile: impl FnOnce(&mut Site, &AtomicBool)) -> Endings {
    let (address, tokens) = (site.gateway.address(), Tokens::from(&site.issuer));
    let (numbers, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let draw = || Ticket(numbers.fetch_add(1, Relaxed));
    let endings = Mutex::new(Endings::new());

    thread::scope(|scope| {
        let stop_all = || scopeguard::guard((), |()| is_over.store(true, Relaxed));
        let (tokens, endings, is_over) = (&tokens, &endings, &is_over);
        // An abandoned upload waits for nothing. Without an answered request between two of them,
        // they would pile up at a slow gateway, and this address would hold most of a limit.
        let others = [vec![Kind::Http1], vec![Kind::Http1], vec![Kind::Abandoned, Kind::Http1]];
        for kinds in ANSWERED.map(|kind| vec![kind]).into_iter().chain(others) {
            scope.spawn(move || {
                let (_on_panic, mut client) = (stop_all(), Client::new(address, tokens));
                for &kind in kinds.iter().cycle().take_while(|_| !is_over.load(Relaxed)) {
                    for (ticket, ending) in client.send(kind, draw) {
                        let is_honest = ticket.conduct() == Conduct::Honest;
                        *endings.lock().entry((kind, is_honest, ending)).or_default() += 1;
                    }
                }
            });
        }
        let _at_the_end = stop_all();
        meanwhile(site, is_over);
    });

    let endings = endings.into_inner();
    for ((kind, is_honest, ending), count) in &endings {
        println!("{count:>9} {kind:?}, {}: {ending:?}", if *is_honest { "honest" } else { "bad" });
    }
    println!("{:>9} requests in all", numbers.load(Relaxed));
    for kind in ANSWERED {
        assert!(endings.contains_key(&(kind, true, Ending::Served)), "{kind:?} was never served");
    }
    endings
}

fn assert_recovers_and_stops(mut site: Site) {
    let (tokens, numbers) = (Tokens::from(&site.issuer), AtomicU64::new(0));
    let draw = || Ticket(numbers.fetch_add(1, Relaxed));
    let mut client = Client::new(site.gateway.address(), &tokens);
    for kind in ANSWERED {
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

/// Goes through the faults, in a new order each time, until the time is up. Gives the most MiB that
/// the gateway had resident after one.
fn cause_faults(site: &mut Site, faults: &[Fault], seconds: u64, is_over: &AtomicBool) -> usize {
    let (start, length) = (Instant::now(), Duration::from_secs(seconds.max(1)));
    let (mut dice, mut faults) = (fastrand::Rng::with_seed(1), faults.to_vec());
    let (mut count, mut resident_mib) = (0, 0);
    while start.elapsed() < length && !is_over.load(Relaxed) {
        dice.shuffle(&mut faults);
        for &fault in &faults {
            site.suffer(fault, Duration::from_millis(dice.u64(50..1500)));
            thread::sleep(Duration::from_millis(dice.u64(..1000)));
            site.assert_sound();
            resident_mib = resident_mib.max(Footprint::of(&site.gateway).resident_mib);
            count += 1;
        }
        let seconds = start.elapsed().as_secs();
        println!("{seconds:>5} s, {count} faults: {:?}", Footprint::of(&site.gateway));
    }
    resident_mib
}
