use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::support::*;

const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";
const STATUS: &[u8] = b"\x80\0\0\0\x0fgrpc-status:5\r\n";
const GRPC: [(&str, &str); 1] = [("content-type", "application/grpc")];

fn start(backend: &H2Backend) -> Gateway {
    let upstream = format!("[upstreams.grpc]\nendpoints = '{backend}'\nprotocol = 'http2'\n");
    Gateway::start(upstream + &route("api", "grpc", "{ use = 'grpc-web' }"))
}

#[test]
fn a_call_over_http_1_becomes_grpc_and_its_trailers_end_the_body() {
    let backend = H2Backend::new();
    let gateway = start(&backend);
    for is_text in [false, true] {
        let media_type = if is_text { "application/grpc-web-text" } else { "application/grpc-web" };
        let encode = |data: &[u8]| {
            if is_text { BASE64_STANDARD.encode(data).into_bytes() } else { data.to_vec() }
        };
        let mut client = gateway
            .post("/api/Say")
            .header("Content-Type", media_type)
            .body(encode(MESSAGE))
            .open();

        let mut served = backend.accept();
        let request = served.read_message();
        served.respond(200, &GRPC).send(MESSAGE);

        assert_eq!(
            (request.header("content-type"), request.header("te")),
            (Some(GRPC[0].1), Some("trailers"))
        );
        assert_eq!(request.body, MESSAGE);
        assert_eq!(
            client.read_head().header("content-type"),
            Some(&*format!("{media_type}+proto"))
        );
        assert_eq!(client.read_data().unwrap(), Some(encode(MESSAGE)));
        served.send_trailers(&[("grpc-status", "5")]);
        assert_eq!(client.read_rest().unwrap(), encode(STATUS));
    }
}

#[test]
fn plain_grpc_passes_unchanged() {
    let backend = H2Backend::new();
    let gateway = start(&backend);
    let client = H2Client::connect(gateway.address());

    let mut call = client.request("POST", "/api/Say", &GRPC);
    let mut served = backend.accept();
    served.respond(200, &GRPC).send(MESSAGE).send_trailers(&[("grpc-status", "5")]);

    let answer = call.read_message();
    assert_eq!(
        (&*answer.body, &*answer.trailers),
        (MESSAGE, &[("grpc-status".into(), b"5".into())][..])
    );
}

#[test]
fn a_refusal_keeps_its_status_and_loses_its_body() {
    let gateway =
        Gateway::start(route("api", Port::reserve(), "{ use = 'grpc-web' }, { use = 'api-key' }"));

    let answer = gateway.post("/api/Say").header("Content-Type", "application/grpc-web").send();

    assert_eq!((answer.status(), answer.text(), answer.header("content-type")), (401, "", None));
}
