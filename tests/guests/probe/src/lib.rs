//! A well-behaved filter that makes whichever host calls a script names, and reports the results.
//!
//! # Settings
//!
//! | Setting | |
//! |---|---|
//! | `name` | `probe` by default. It stands for NAME below, so that several can share a route |
//! | `configure`, `request`, `response`, `complete` | The steps for that hook. A step that fails in `configure` refuses the settings |
//! | `log-hooks` | Logs `hook`, with the fields `name` and `hook`, as each hook starts |
//!
//! The request headers `x-NAME-request`, `x-NAME-response` and `x-NAME-complete` add steps, with
//! `;` between them.
//!
//! # What it always does
//!
//! - `on-request` sets the request header `x-NAME-version` and appends NAME to `x-trail`.
//! - `on-response` sets the response header `x-NAME-version` and appends NAME to `x-trail`.
//! - Each step's result in those two hooks is appended to the response header `x-NAME-result`,
//!   escaped and cut to 1,000 bytes.
//! - `on-complete` logs `probe complete` with `name`, `version`, `status`, `outcome`, `path` (as it
//!   arrived) and `results` (of its own steps, with `; ` between them).
//!
//! The version is `0000`: the last four bytes of `PROBE-VERSION-0000`, which occurs once in the
//! component. Overwrite them to make another version.
//!
//! # Steps
//!
//! A step is words with one space between them; its last argument takes the rest. SIDE is
//! `request` or `response`. An argument `$` is the last value that a step gave, and `*N` is N
//! bytes of `x`. A step's result is its value, `ok`, `none`, or an error as `denied: TEXT`. The
//! script goes on after an error, unless the step starts with `!`: then the hook returns it.
//!
//! | Steps | |
//! |---|---|
//! | `method`, `scheme`, `authority`, `path`, `normalized-path`, `query`, `status`, `client-ip`, `route-id`, `elapsed` (µs), `now` (s) | Read |
//! | `set-method M`, `set-authority A`, `set-path P`, `set-query [Q]`, `set-status N`, `set-upstream U` | Change |
//! | `path-param N`, `property N`, `attribute N`, `set-attribute N V` | |
//! | `header SIDE N`, `header-values SIDE N`, `headers SIDE` | Lists are joined by `,`; the last gives `name=value` |
//! | `set-header SIDE N V`, `append-header SIDE N V`, `remove-header SIDE N` | |
//! | `body SIDE`, `body-length SIDE`, `set-body SIDE [V]` | |
//! | `stream SIDE MODE` | Asks for `on-body`; see below |
//! | `send U METHOD TARGET [BODY]`, `send-within MS U METHOD TARGET [BODY]` | Give `STATUS BODY` |
//! | `get STORE K`, `set STORE K V`, `set-for MS STORE K V`, `delete STORE K` | |
//! | `increment STORE K BY [MS]`, `swap STORE K OLD NEW` | OLD is `-` for absent |
//! | `take K PER-SECOND CAPACITY COST` | Gives `ALLOWED REMAINING RETRY-MS`, as `true 4 0` |
//! | `verify ISSUER TOKEN [POINTER]` | Gives that claim or all as JSON, or `rejected: TEXT`. A `Bearer ` before the token is skipped |
//! | `find-key KEY` | Gives the API key as `Debug` shows it |
//! | `reserve-header N`, `require-upstream U`, `require-issuer I` | For `configure` |
//! | `log LEVEL MESSAGE`, `print TEXT`, `count N BY [LABEL VALUE]`, `observe N VALUE` | |
//! | `log-prepared MESSAGE N` | With the path as field N, the attribute `note`, `half` and `more` |
//! | `sleep MS` | |
//! | `reply STATUS [BODY]` | Answers and ends the script. Without a body: this hook's results, whole, a line each |
//!
//! # Streams
//!
//! MODE is `copy`, `upper`, `double` (each chunk twice), `drop` (reads all, writes nothing),
//! `first` (returns after one chunk), `fail` (returns an error after one chunk) or `version`
//! (copies, then adds the version). However it ends, the attribute `NAME.SIDE-bytes` holds the
//! bytes that were read.

mod steps;

use std::hint::black_box;

use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::steps::Script;

static VERSION_MARKER: [u8; 18] = *b"PROBE-VERSION-0000";

const MAX_RESULT_HEADER: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default)]
struct Probe {
    name: Option<String>,
    configure: Vec<String>,
    request: Vec<String>,
    response: Vec<String>,
    complete: Vec<String>,
    log_hooks: bool,
}

#[filter]
impl Filter for Probe {
    fn configure(probe: Self) -> Result<Self> {
        probe.announce("configure");
        let mut script = Script::new(None);
        for (index, step) in probe.configure.iter().enumerate() {
            let step = format!("!{}", step.trim_start_matches('!'));
            script.run([step.as_str()]).context(format_args!("configure[{index}]"))?;
        }
        Ok(probe)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        self.stamp_and_run("request", exchange.request(), &self.request, exchange)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        self.stamp_and_run("response", exchange.response(), &self.response, exchange)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        let side = if body.side() == Side::Request { "request" } else { "response" };
        self.announce(&format!("{side}-body"));
        let mut bytes = 0;
        let result = transform(body, &mut bytes);
        body.set_attribute(&format!("{}.{side}-bytes", self.name()), &bytes.to_string())?;
        result
    }

    fn on_complete(&self, exchange: &Exchange) -> Result<()> {
        self.announce("complete");
        let mut script = Script::new(Some(exchange));
        let result = self.run(&mut script, "complete", &self.complete, exchange);
        let status = exchange.status();
        let results = script.results.join(&b"; "[..]);
        let fields = [
            ("name", self.name()),
            ("version", version()),
            ("status", status.as_ref().map_or("none", StatusCode::as_str)),
            ("outcome", &exchange.property("request.outcome").unwrap_or_default()),
            ("path", &exchange.property("request.target").unwrap_or_default()),
            ("results", &String::from_utf8_lossy(&results)),
        ];
        log::info("probe complete", &fields);
        result.map(drop)
    }
}

impl Probe {
    fn name(&self) -> &str {
        self.name.as_deref().unwrap_or("probe")
    }

    fn header(&self, suffix: &str) -> String {
        format!("x-{}-{suffix}", self.name())
    }

    fn announce(&self, hook: &str) {
        if self.log_hooks {
            log::info("hook", &[("name", self.name()), ("hook", hook)]);
        }
    }

    fn stamp_and_run(
        &self,
        hook: &str,
        message: gatewright_sdk::Message,
        steps: &[String],
        exchange: &Exchange,
    ) -> Result<Verdict> {
        self.announce(hook);
        message.set_header(self.header("version"), version())?;
        message.append_header("x-trail", self.name())?;

        let mut script = Script::new(Some(exchange));
        let mut verdict = self.run(&mut script, hook, steps, exchange)?;
        for result in &script.results {
            let result: Vec<u8> = escaped(result).take(MAX_RESULT_HEADER).collect();
            verdict = match verdict {
                Verdict::Reply(reply) => reply.with_header(self.header("result"), result).into(),
                proceed => {
                    exchange.response().append_header(self.header("result"), result)?;
                    proceed
                }
            };
        }
        Ok(match verdict {
            Verdict::Reply(reply) => reply.with_header(self.header("version"), version()).into(),
            proceed => proceed,
        })
    }

    fn run(
        &self,
        script: &mut Script,
        hook: &str,
        steps: &[String],
        exchange: &Exchange,
    ) -> Result<Verdict> {
        let asked = exchange.request().header_values(self.header(hook));
        let asked = asked.iter().flat_map(|line| line.split(';')).map(str::trim);
        script.run(steps.iter().map(String::as_str).chain(asked.filter(|step| !step.is_empty())))
    }
}

/// Read at run time, so that patching the marker changes it.
fn version() -> &'static str {
    str::from_utf8(&black_box(&VERSION_MARKER)[14..]).unwrap_or("????")
}

/// Leaves printable ASCII alone, quotes included.
fn escaped(bytes: &[u8]) -> impl Iterator<Item = u8> {
    bytes.iter().flat_map(|byte| {
        let escape = byte.escape_ascii();
        let is_printable = matches!(byte, b' '..=b'~');
        let skipped = if is_printable { escape.len() - 1 } else { 0 };
        escape.skip(skipped)
    })
}

fn transform(body: &BodyStream, bytes: &mut usize) -> Result<()> {
    let mode = str::from_utf8(body.state())?;
    while let Some(chunk) = body.read()? {
        *bytes += chunk.len();
        match mode {
            "copy" | "version" => body.write(chunk)?,
            "upper" => body.write(chunk.to_ascii_uppercase())?,
            "double" => body.write(chunk.repeat(2))?,
            "drop" => {}
            "first" => return body.write(chunk),
            "fail" => return body.write(chunk).and(Err("failing on purpose".into())),
            _ => return Err(format!("unknown stream mode `{mode}`").into()),
        }
    }
    if mode == "version" {
        body.write(version())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn steps_from_settings_and_headers_run_in_order_and_are_reported() {
        let settings = json!({ "request": ["set own k a \"b\"", "get own k", "get other k"] });
        let script =
            "set-header request x-copy $; increment own n 2; take k 1 5 1; header request no";
        let request = Request::get("/").with_header("x-probe-request", script);
        let outcome = Host::new().configure::<Probe>(settings).unwrap().run(request);

        assert_eq!(outcome.forwarded().header("x-copy"), Some("a \"b\""));
        let headers = outcome.response().headers();
        let results = headers.get_all("x-probe-result").iter().map(|it| it.to_str().unwrap());
        let results: Vec<_> = results.filter_map(|result| result.split(':').next()).collect();
        assert_eq!(results, ["ok", "a \"b\"", "denied", "ok", "2", "true 4 0", "none"]);
    }

    #[test]
    fn the_version_is_in_both_messages_the_stream_and_the_log() {
        let host = Host::new();
        let settings = json!({
            "name": "a",
            "response": "stream response version",
            "complete": "attribute a.response-bytes",
        });
        let request = Request::get("/").answered_in_chunks(["x", "y"]);
        let outcome = host.configure::<Probe>(settings).unwrap().run(request);

        assert_eq!(outcome.forwarded().header("x-a-version"), Some("0000"));
        assert_eq!(outcome.response().header("x-a-version"), Some("0000"));
        assert_eq!(outcome.response().text(), "xy0000");
        assert_eq!(host.logs()[0].fields["version"], "0000");
        assert_eq!(host.logs()[0].fields["results"], "2");
    }

    #[test]
    fn a_reply_holds_the_results_and_a_marked_step_fails_the_hook() {
        let filter = Host::new().configure::<Probe>(json!({})).unwrap();
        let run = |script| filter.run(Request::get("/a").with_header("x-probe-request", script));
        assert_eq!(run("method; path; reply 202").response().text(), "GET\n/a");
        assert_eq!(run("!set-body request *2000000; reply 202").status(), 413);
    }
}
