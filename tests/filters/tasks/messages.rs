//! WebSocket messages. The test plays both ends, frame by frame.

use std::io::Write;

use tokio_tungstenite::tungstenite::Message as Sent;
use tokio_tungstenite::tungstenite::protocol::frame::Frame;
use tokio_tungstenite::tungstenite::protocol::frame::coding::{Data, OpCode};

use super::*;

pub(super) fn open(service: &SocketBackend, gateway: &Gateway) -> (Socket, Socket) {
    service.connect(gateway.get("/api"), None)
}

fn start(lines: &str) -> (SocketBackend, Gateway) {
    let service = SocketBackend::new();
    let gateway = with_tasks(lines).workers(1).start(route("api", &service, TASKS));
    (service, gateway)
}

fn fragment(data: impl Into<Vec<u8>>, kind: Data, is_last: bool) -> Frame {
    Frame::message(data.into(), OpCode::Data(kind), is_last)
}

fn deflated(text: &str) -> Sent {
    let mut encoder = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(text.as_bytes()).and_then(|()| encoder.flush()).unwrap();
    let mut frame =
        fragment(encoder.get_ref().strip_suffix(b"\0\0\xff\xff").unwrap(), Data::Text, true);
    frame.header_mut().rsv1 = true;
    Sent::Frame(frame)
}

#[test]
fn messages_pass_are_replaced_or_dropped_and_close_the_socket_from_either_side() {
    let (service, gateway) = start("");
    for from_client in [true, false] {
        let (client, served) = open(&service, &gateway);
        let (mut sender, mut receiver) =
            if from_client { (client, served) } else { (served, client) };

        for sent in [
            Sent::binary(vec![0xff; 70_000]),
            "do drop".into(),
            "do replace other".into(),
            "do close 4000".into(),
            "late".into(),
        ] {
            sender.send(sent).unwrap();
        }

        assert!(receiver.read().unwrap() == Sent::binary(vec![0xff; 70_000]));
        assert_eq!(receiver.read().unwrap(), "other".into());
        assert_eq!([close_status(&mut receiver), close_status(&mut sender)], [4000; 2]);
    }
}

#[test]
fn fragments_are_joined_and_a_ping_between_them_passes() {
    let (service, gateway) = start("");
    let (mut client, mut served) = open(&service, &gateway);

    client.send(Sent::Frame(fragment("do rep", Data::Text, false))).unwrap();
    client.send(Sent::Ping("there?".into())).unwrap();
    assert_eq!(served.read().unwrap(), Sent::Ping("there?".into()));
    client.send(Sent::Frame(fragment("lace whole", Data::Continue, true))).unwrap();

    assert_eq!(served.read().unwrap(), "whole".into());
}

#[test]
fn compression_hides_nothing_and_counts_by_what_it_holds() {
    let (service, gateway) = start("limits.body = '64KiB'");
    let (mut client, mut served) = service.connect(gateway.get("/api"), Some("permessage-deflate"));

    client.send(deflated("do replace seen")).unwrap();
    assert_eq!(served.read().unwrap(), "seen".into());

    client.send(deflated(&"x".repeat(1 << 20))).unwrap();
    assert_eq!([close_status(&mut served), close_status(&mut client)], [1009; 2]);
}

#[test]
fn a_message_that_is_too_large_or_malformed_never_arrives() {
    let (service, gateway) = start("limits.body = '1KiB'");
    let cases = [
        (
            vec![
                Sent::Frame(fragment([0; 600], Data::Binary, false)),
                Sent::Frame(fragment([0; 600], Data::Continue, false)),
            ],
            1009,
        ),
        (vec![Sent::Frame(fragment(*b"\xff", Data::Text, true))], 1007),
        (vec![Sent::Frame(fragment("stray", Data::Continue, true))], 1002),
    ];
    for (frames, status) in cases {
        let (mut client, mut served) = open(&service, &gateway);

        frames.into_iter().for_each(|frame| client.send(frame).unwrap());

        assert_eq!([close_status(&mut served), close_status(&mut client)], [status; 2]);
    }
}

#[test]
fn a_frame_of_an_extension_that_the_gateway_cannot_read_never_arrives() {
    let (service, gateway) = start("");
    let (mut client, mut served) = service.connect(gateway.get("/api"), Some("x-other"));

    client.send(deflated("hidden")).unwrap();

    assert_eq!([close_status(&mut served), close_status(&mut client)], [1002; 2]);
}

#[test]
fn open_sockets_hold_no_instance_and_keep_their_filter_through_a_swap() {
    let (service, gateway) = start("limits.instances = 1");
    let mut sockets = Vec::from_iter((0..5).map(|_| open(&service, &gateway)));
    for (number, (client, _)) in sockets.iter_mut().enumerate() {
        client.send(format!("do set-attribute n {number}; drop").into()).unwrap();
    }
    runs(&gateway, "message", 5);

    swap(&gateway);

    for (number, (client, served)) in sockets.iter_mut().enumerate() {
        served.send("do attribute n; replace checked".into()).unwrap();
        assert_eq!(client.read().unwrap(), "checked".into());
        assert_eq!(runs(&gateway, "message", 6 + number)[5 + number], format!("{number}; ok"));
    }
}

#[test]
fn a_socket_ends_at_the_time_that_a_filter_has_set() {
    let (service, gateway) = start("");
    let call = gateway.get("/api").header("x-request", "end-after 1000");

    let (mut client, mut served) = service.connect(call, None);

    assert_eq!([close_status(&mut client), close_status(&mut served)], [1008; 2]);
}
