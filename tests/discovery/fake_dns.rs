//! A name server on loopback that answers from a list, or fails.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::{Message, ResponseCode};
use hickory_resolver::proto::rr::rdata::SRV;
use hickory_resolver::proto::rr::{Name, RData, Record};
use parking_lot::Mutex;

use crate::support::eventually;

/// Stops soon after it is dropped.
pub(super) struct Dns {
    port: u16,
    zone: Arc<Mutex<Zone>>,
}

#[derive(Default)]
struct Zone {
    records: Vec<Record>,
    /// Names that end in this get SERVFAIL.
    failing: Option<&'static str>,
    questions: usize,
}

fn name(text: &str) -> Name {
    Name::from_ascii(format!("{text}.")).unwrap()
}

/// An A or AAAA record, to be asked for again at once.
pub(super) fn address(of: &str, address: &str) -> Record {
    Record::from_rdata(name(of), 0, address.parse::<std::net::IpAddr>().unwrap().into())
}

pub(super) fn srv(of: &str, [priority, weight, port]: [u16; 3], target: &str) -> Record {
    Record::from_rdata(name(of), 0, RData::SRV(SRV::new(priority, weight, port, name(target))))
}

impl Dns {
    pub(super) fn serving(records: &[Record]) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let dns = Self { port: socket.local_addr().unwrap().port(), zone: Arc::default() };
        dns.serve(records);
        let zone = Arc::downgrade(&dns.zone);
        std::thread::spawn(move || {
            let mut packet = [0; 1500];
            while let Some(zone) = zone.upgrade() {
                let Ok((length, client)) = socket.recv_from(&mut packet) else { continue };
                let answer = zone.lock().answer(Message::from_vec(&packet[..length]).unwrap());
                let _ = socket.send_to(&answer.to_vec().unwrap(), client);
            }
        });
        dns
    }

    pub(super) fn serve(&self, records: &[Record]) {
        let mut zone = self.zone.lock();
        (zone.records, zone.failing) = (records.to_vec(), None);
    }

    pub(super) fn fail(&self, domain: &'static str) {
        self.zone.lock().failing = Some(domain);
    }

    pub(super) fn await_more_questions(&self, count: usize) {
        let wanted = self.zone.lock().questions + count;
        eventually("DNS is asked again", || self.zone.lock().questions >= wanted);
    }

    /// `[discovery.dns]` for this server, with `shop.test` to search in.
    pub(super) fn table(&self) -> String {
        let port = self.port;
        format!(
            "[discovery.dns]\nservers = '127.0.0.1:{port}'\nsearch = 'shop.test'\nmin-ttl = '30ms'\n"
        )
    }
}

impl Zone {
    fn answer(&mut self, question: Message) -> Message {
        self.questions += 1;
        let query = &question.queries[0];
        let mut answer = Message::response(question.metadata.id, question.metadata.op_code);
        answer.add_query(query.clone());
        let named = || self.records.iter().filter(|record| record.name == query.name);
        if self.failing.is_some_and(|domain| name(domain).zone_of(&query.name)) {
            answer.metadata.response_code = ResponseCode::ServFail;
        } else if named().next().is_none() {
            answer.metadata.response_code = ResponseCode::NXDomain;
        } else {
            answer.add_answers(named().filter(|it| it.record_type() == query.query_type).cloned());
        }
        answer
    }
}
