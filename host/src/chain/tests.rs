use std::pin::pin;

use futures_util::FutureExt;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::*;
use crate::config::OnError;
use crate::exchange::{Attributes, Facts, Failure, Kind, Response, Verdict};

type Log = Arc<Mutex<Vec<String>>>;
type Script = fn(Hook, &mut Exchange, &mut Context<'_>) -> Call<'static>;

const ALL: Interests = Interests { response: true, complete: true, ..Interests::NONE };
const PROCEED: Call<'static> = Call::Done(Ok(Verdict::Proceed));

struct Scripted {
    name: &'static str,
    interests: Interests,
    script: Script,
    log: Log,
}

impl Filter for Scripted {
    fn call<'a>(
        &'a self,
        hook: Hook,
        exchange: &'a mut ExchangeCell,
        mut context: Context<'a>,
    ) -> Call<'a> {
        self.log.lock().push(format!("{} {hook:?}", self.name));
        (self.script)(hook, exchange, &mut context)
    }

    fn interests(&self) -> Interests {
        self.interests
    }
}

fn chain(filters: &[(Interests, Script)]) -> (Chain, Log) {
    let log = Log::default();
    let steps = filters.iter().zip(["a", "b", "c"]).map(|(&(interests, script), name)| {
        Step::unlisted(Arc::new(Scripted { name, interests, script, log: log.clone() }))
    });
    (Chain::new(steps.collect()), log)
}

fn answer(status: StatusCode) -> Response {
    Response::local(status, HeaderMap::new(), "")
}

/// Takes a request through all hooks, with a 200 from the upstream.
fn run(chain: &Chain) -> ExchangeCell {
    let mut exchange = ExchangeCell::new(Facts::default());
    let all_hooks = async {
        let mut progress = Progress::default();
        chain.on_request(&mut exchange, &mut progress).await;
        if exchange.response.is_none() {
            exchange.respond(answer(StatusCode::OK));
        }
        chain.on_response(&mut exchange, &mut progress).await;
        chain.on_complete(&mut exchange, progress).await;
    };
    all_hooks.now_or_never().unwrap();
    exchange
}

fn proceeds(_: Hook, _: &mut Exchange, _: &mut Context<'_>) -> Call<'static> {
    PROCEED
}

fn edits_and_fails(hook: Hook, exchange: &mut Exchange, _: &mut Context<'_>) -> Call<'static> {
    match hook {
        Hook::Request => {
            exchange.attributes.set_own("edited", "yes".into());
            Call::Done(Err(Failure::new(Kind::Unavailable, "down").logged()))
        }
        Hook::Attempt | Hook::Response | Hook::Message | Hook::Complete => PROCEED,
    }
}

#[test]
fn responses_go_back_in_reverse_and_unwanted_hooks_are_not_called() {
    let (chain, log) = chain(&[(ALL, proceeds), (Interests::default(), proceeds), (ALL, proceeds)]);

    run(&chain);

    let expected =
        "a Request, b Request, c Request, c Response, a Response, a Complete, c Complete";
    assert_eq!(log.lock().join(", "), expected);
}

#[test]
fn a_filter_that_answers_ends_the_way_in_and_does_not_see_its_own_answer() {
    let refuses: Script =
        |_, _, _| Call::Done(Ok(Verdict::Reply(answer(StatusCode::FORBIDDEN).into())));
    let (chain, log) = chain(&[(ALL, proceeds), (ALL, refuses), (ALL, proceeds)]);

    let exchange = run(&chain);

    assert_eq!(exchange.response.as_ref().unwrap().status, StatusCode::FORBIDDEN);
    assert_eq!(log.lock().join(", "), "a Request, b Request, a Response, a Complete, b Complete");
}

#[test]
fn a_failure_refuses_the_request_unless_the_entry_continues_without_its_edits() {
    for (on_error, status, edited) in
        [(OnError::Fail, 503, Some("yes")), (OnError::Continue, 200, None)]
    {
        let (mut chain, _) = chain(&[(ALL, edits_and_fails)]);
        chain.steps[0].on_error = on_error;

        let exchange = run(&chain);

        assert_eq!(exchange.attributes.get("edited"), edited);
        assert_eq!(exchange.response.as_ref().unwrap().status.as_u16(), status);
    }
}

#[test]
fn a_filter_whose_hook_is_cancelled_is_still_owed_completion() {
    let waits: Script = |hook, _, _| match hook {
        Hook::Request => Call::Waiting(Box::pin(std::future::pending())),
        Hook::Attempt | Hook::Response | Hook::Message | Hook::Complete => PROCEED,
    };
    let (chain, log) = chain(&[(ALL, waits), (ALL, proceeds)]);
    let (mut exchange, mut progress) = (ExchangeCell::new(Facts::default()), Progress::default());

    assert!(pin!(chain.on_request(&mut exchange, &mut progress)).now_or_never().is_none());
    chain.on_complete(&mut exchange, progress).now_or_never().unwrap();

    assert_eq!(log.lock().join(", "), "a Request, a Complete");
}

#[test]
fn each_entry_has_state_of_its_own_and_can_ask_for_the_response() {
    let remembers: Script = |hook, exchange, context| {
        match hook {
            Hook::Request => {
                context.set_state(context.index);
                context.ask_for_response();
            }
            Hook::Attempt | Hook::Response | Hook::Message | Hook::Complete => {
                let seen = format!("{:?}", context.state::<usize>());
                exchange.attributes.set_own(context.index.to_string(), seen);
            }
        }
        PROCEED
    };
    let (chain, _) = chain(&[(Interests::default(), remembers); 2]);

    let exchange = run(&chain);

    assert_eq!(Vec::from_iter(exchange.attributes.iter()), [("1", "Some(1)"), ("0", "Some(0)")]);
}

#[test]
fn completion_sees_what_a_later_filters_work_on_a_body_has_noted() {
    let copies: Script = |_, exchange, _| {
        let seen = exchange.attributes.get("lines").unwrap_or_default().to_owned();
        exchange.attributes.set_own("seen", seen);
        PROCEED
    };
    let streams: Script = |_, _, context| {
        let mut notes = Attributes::default();
        notes.set_own("lines", "3".into());
        context.finish_before_completion(std::future::ready(BodyNotes {
            attributes: notes,
            grpc_status: None,
        }));
        PROCEED
    };
    let (chain, _) = chain(&[(ALL, copies), (Interests::default(), streams)]);

    assert_eq!(run(&chain).attributes.get("seen"), Some("3"));
}
