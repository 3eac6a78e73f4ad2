//! The steps of a script. Their words are separated by one space.

use std::fs::{self, File};
use std::hint::black_box;
use std::io::{Read, Seek, SeekFrom};
use std::time::Duration;

use gatewright_sdk::file_path;
use gatewright_sdk::http::{HeaderMap, HeaderName as Name};
use gatewright_sdk::prelude::*;
use gatewright_sdk::websocket::{Action, Message};

pub(crate) struct Script<'a> {
    exchange: Option<&'a Exchange<'a>>,
    body: Option<&'a BodyStream<'a>>,
    pub(crate) verdict: Verdict,
    pub(crate) action: Action,
}

impl<'a> Script<'a> {
    pub(crate) fn new(
        exchange: Option<&'a Exchange<'a>>,
        body: Option<&'a BodyStream<'a>>,
    ) -> Self {
        Self { exchange, body, verdict: Verdict::Proceed, action: Action::Pass }
    }

    pub(crate) fn run(mut self, hook: &str, steps: &str) -> Result<Self> {
        let (mut results, mut outcome) = (Vec::new(), Ok(()));
        for step in steps.split(';').map(str::trim).filter(|step| !step.is_empty()) {
            let words = Vec::from_iter(step.trim_start_matches('!').split(' '));
            if let ["if-status", status] = words[..] {
                if self.exchange()?.status().is_some_and(|it| it.as_str() == status) {
                    continue;
                }
                break;
            }
            let result = self.step(&words);
            results.push(
                result.clone().unwrap_or_else(|error| format!("{:?}: {error}", error.kind())),
            );
            if step.starts_with('!') && result.is_err() {
                outcome = result.map(drop);
                break;
            }
        }
        if !results.is_empty() && !hook.is_empty() {
            log::info("ran", &[("hook", hook), ("results", &results.join("; "))]);
        }
        outcome.map(|()| self)
    }

    fn exchange(&self) -> Result<&'a Exchange<'a>> {
        self.exchange.context("this hook has no exchange")
    }

    fn body(&self) -> Result<&'a BodyStream<'a>> {
        self.body.context("this hook has no stream")
    }

    fn message(&self, side: &str) -> Result<gatewright_sdk::Message<'a>> {
        Ok(if side == "request" { self.exchange()?.request() } else { self.exchange()?.response() })
    }

    fn step(&mut self, words: &[&str]) -> Result<String> {
        let bucket = |capacity: &str| Ok::<_, Error>(Bucket::new(0.001, capacity.parse()?));
        Ok(match *words {
            ["caller"] => format!("{:?}", self.exchange()?.caller()),
            ["claim", pointer] => {
                format!("{:?}", self.exchange()?.claims()?.map(|it| it.text(pointer)))
            }
            ["property", name] => self.exchange()?.property(name).unwrap_or("none".into()),
            ["attribute", name] => self.exchange()?.attribute(name).unwrap_or("none".into()),
            ["authority"] => self.exchange()?.authority(),
            ["header", name] => self.message("request")?.header(name).unwrap_or("none".into()),
            ["body", side] => String::from_utf8(self.message(side)?.body()?)?,
            ["trailers", side] => format!("{:?}", self.message(side)?.trailers()?),
            ["stream-trailers"] => format!("{:?}", self.body()?.trailers()?),
            ["copy"] => {
                let mut length = 0;
                while let Some(chunk) = self.body()?.read()? {
                    length += chunk.len();
                    self.body()?.write(chunk)?;
                }
                length.to_string()
            }
            ["send", upstream, path] => {
                Upstream::named(upstream).send(Call::get(path))?.text().into()
            }
            ["send-all", upstream, count] => {
                let upstream = Upstream::named(upstream);
                let calls =
                    (0..count.parse()?).map(|it: usize| (&upstream, Call::get(format!("/{it}"))));
                let answers = Upstream::send_all(calls)?.into_iter();
                format!(
                    "{:?}",
                    Vec::from_iter(
                        answers.map(|it| it.map(|it| it.body().len()).map_err(|it| it.kind()))
                    )
                )
            }
            ["take", key, capacity, cost] => {
                bucket(capacity)?.take(key, cost.parse()?)?.allowed.to_string()
            }
            ["lease", key, most] => Leases::new(most.parse()?).take(key)?.to_string(),
            ["get", store, key] => {
                format!("{:?}", Store::named(store).get(key)?.map(String::from_utf8).transpose()?)
            }
            ["keys", store, prefix, ref after @ ..] => {
                let keys = Store::named(store).keys(prefix, after.first().copied())?;
                format!("{} {:?}", keys.len(), keys.first().zip(keys.last()))
            }
            ["file", name] => fs::read_to_string(file_path(name))?,
            ["file-from", name, offset] => {
                let (mut file, mut text) = (File::open(file_path(name))?, String::new());
                file.seek(SeekFrom::End(offset.parse()?))?;
                file.read_to_string(&mut text)?;
                text
            }
            ["files"] => {
                let names = fs::read_dir("/files")?.map(|entry| Ok(entry?.file_name()));
                format!("{:?}", names.collect::<Result<Vec<_>>>()?)
            }
            _ => self.act(words).map(|()| "ok".into())?,
        })
    }

    fn act(&mut self, words: &[&str]) -> Result<()> {
        let millis = |text: &str| Ok::<_, Error>(Duration::from_millis(text.parse()?));
        let trailer = |name: &str, value: &str| {
            Ok::<_, Error>(HeaderMap::from_iter([(name.parse::<Name>()?, value.parse()?)]))
        };
        match *words {
            ["every", ms] => Timer::every(millis(ms)?).start()?,
            ["every", ms, "required"] => Timer::every(millis(ms)?).required().start()?,
            ["refuse", reason] => {
                self.verdict = Reply::new(StatusCode::FORBIDDEN).with_reason(reason).into()
            }
            ["stream-reply", ref steps @ ..] => {
                self.verdict =
                    Reply::new(StatusCode::OK).with_body("own").streamed(steps.join(" ")).into();
            }
            ["stream", side, ref steps @ ..] => self.message(side)?.stream_body(steps.join(" "))?,
            ["stream-to-end", side, ref steps @ ..] => {
                self.message(side)?.stream_body_to_end(steps.join(" "))?
            }
            ["write", count] => {
                (0..count.parse()?).try_for_each(|_: u64| self.body()?.write([b'x'; 1 << 16]))?
            }
            ["set-trailer", side, name, value] => {
                self.message(side)?.set_trailers(&trailer(name, value)?)?
            }
            ["set-stream-trailer", name, value] => {
                self.body()?.set_trailers(&trailer(name, value)?)?
            }
            ["forward", upstream] => {
                self.exchange()?.forward(Forward::to(&Upstream::named(upstream)))?
            }
            ["forward", upstream, target, body] => {
                self.exchange()?.forward(
                    Forward::to(&Upstream::named(upstream)).with_target(target).with_body(body),
                )?;
            }
            ["end-after", ms] => self.exchange()?.end_streams_after(millis(ms)?)?,
            ["append-property", name, property] => {
                let value = self.exchange()?.property(property).unwrap_or_default();
                self.message("request")?.append_header(name, value)?;
            }
            ["set-header", side, name, value] => self.message(side)?.set_header(name, value)?,
            ["set-attribute", name, value] => self.exchange()?.set_attribute(name, value)?,
            ["set-body", side, body] => self.message(side)?.set_body(body)?,
            ["set-path", path] => self.exchange()?.set_path(path)?,
            ["set-query", query] => self.exchange()?.set_query(Some(query))?,
            ["charge", key, capacity, cost] => {
                Bucket::new(0.001, capacity.parse()?).charge(key, cost.parse()?)?
            }
            ["set", store, key, value] => Store::named(store).set(key, value, None)?,
            ["set", store, key, value, ms] => {
                Store::named(store).set(key, value, Some(millis(ms)?))?
            }
            ["fill", store, prefix, count] => {
                let mut keys = (0..count.parse()?).map(|it: u32| format!("{prefix}{it:04}"));
                keys.try_for_each(|key| Store::named(store).set(&key, "", None))?;
            }
            ["delete", store, key] => Store::named(store).delete(key)?,
            ["write-file", name] => fs::write(file_path(name), "changed")?,
            ["drop"] => self.action = Action::Drop,
            ["replace", text] => self.action = Action::Replace(Message::Text(text.into())),
            ["close", status] => {
                self.action = Action::Close(status.parse()?, "by the script".into())
            }
            ["log-crates"] => {
                ::log::warn!(user = "ada"; "from log {}", 1);
                ::log::debug!("from log, in detail");
                tracing::error!(user = "ada", tries = 2, "from tracing");
                tracing::trace!("from tracing, in detail");
            }
            ["sleep", ms] => std::thread::sleep(millis(ms)?),
            ["panic"] => panic!("as the script says"),
            ["spin"] => while black_box(true) {},
            ["hog"] => drop(black_box(vec![1_u8; 1 << 30])),
            _ => return Err(format!("there is no step {words:?}").into()),
        }
        Ok(())
    }
}
