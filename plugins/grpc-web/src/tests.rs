use gatewright_sdk::testing::{Host, Outcome, Request, json};

use super::*;

const MESSAGE: &[u8] = b"\0\0\0\0\x02hi";
const LAST_FRAME: &[u8] = b"\x80\0\0\0\x0fgrpc-status:5\r\n";

fn call(media_type: &str, chunks: &[&[u8]]) -> Outcome {
    let answer = Reply::new(StatusCode::OK).with_header("content-type", GRPC).with_body(MESSAGE);
    let request = Request::post("/a.B/C")
        .with_header("content-type", media_type)
        .with_chunks(chunks.to_vec());
    let request = request.answered_with(answer).with_trailer(Side::Response, "grpc-status", "5");
    Host::new().configure::<GrpcWeb>(json!({})).unwrap().run(request)
}

#[test]
fn the_trailers_become_the_last_frame() {
    let outcome = call("application/grpc-web+proto", &[MESSAGE]);

    assert_eq!(outcome.forwarded().header("content-type"), Some("application/grpc+proto"));
    assert_eq!(outcome.response().header("content-type"), Some("application/grpc-web+proto"));
    assert_eq!(outcome.chunks(), [MESSAGE, LAST_FRAME]);
    assert!(outcome.trailers(Side::Response).is_empty());
}

#[test]
fn text_is_decoded_wherever_it_is_padded_or_cut() {
    let outcome = call(WEB_TEXT, &[b"AAAAAAI", b"=a", b"Gk="]);

    assert_eq!(outcome.forwarded().body(), MESSAGE);
    assert_eq!(
        outcome.chunks(),
        [MESSAGE, LAST_FRAME].map(|it| BASE64_STANDARD.encode(it).into_bytes())
    );
    assert!(!call(WEB_TEXT, &[b"AAAAA"]).was_forwarded());
}

#[test]
fn plain_grpc_passes_unchanged() {
    let outcome = call(GRPC, &[MESSAGE]);

    assert_eq!(outcome.response().body(), MESSAGE);
    assert_eq!(outcome.trailers(Side::Response)["grpc-status"], "5");
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<GrpcWeb>("../../host/bundled/grpc-web.schema.json");
}
