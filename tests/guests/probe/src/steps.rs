//! The steps that the crate's top comment lists.

use std::str::FromStr;
use std::time::{Duration, UNIX_EPOCH};

use gatewright_sdk::log::{Level, PreparedLine, Value};
use gatewright_sdk::prelude::*;
use gatewright_sdk::{ApiKey, Message};

pub(crate) struct Script<'a> {
    exchange: Option<&'a Exchange<'a>>,
    pub(crate) results: Vec<Vec<u8>>,
    last_value: Vec<u8>,
}

enum Step {
    Done,
    Absent,
    Value(Vec<u8>),
    Reply(Reply),
}

fn done((): ()) -> Step {
    Step::Done
}

fn value(value: impl Into<Vec<u8>>) -> Step {
    Step::Value(value.into())
}

fn optional(found: Option<impl Into<Vec<u8>>>) -> Step {
    found.map_or(Step::Absent, value)
}

impl<'a> Script<'a> {
    pub(crate) fn new(exchange: Option<&'a Exchange<'a>>) -> Self {
        Self { exchange, results: Vec::new(), last_value: Vec::new() }
    }

    pub(crate) fn run<'s>(&mut self, steps: impl IntoIterator<Item = &'s str>) -> Result<Verdict> {
        for step in steps {
            let mut words = Words { rest: step.trim_start_matches('!'), last: &self.last_value };
            let result = match self.step(&mut words) {
                Ok(Step::Reply(reply)) => return Ok(reply.into()),
                Ok(Step::Done) => b"ok".to_vec(),
                Ok(Step::Absent) => b"none".to_vec(),
                Ok(Step::Value(value)) => {
                    self.last_value.clone_from(&value);
                    value
                }
                Err(error) if step.starts_with('!') => return Err(error),
                Err(error) => format!("{}: {error}", kind_name(error.kind())).into_bytes(),
            };
            self.results.push(result);
        }
        Ok(Verdict::Proceed)
    }

    fn step(&self, words: &mut Words) -> Result<Step> {
        let verb = words.text()?;
        Ok(match verb.as_str() {
            "send" => send(None, words)?,
            "send-within" => send(Some(words.millis()?), words)?,
            "get" => optional(words.store()?.get(&words.text()?)?),
            "set" => done(words.store()?.set(&words.text()?, words.remainder(), None)?),
            "set-for" => {
                let ttl = Some(words.millis()?);
                done(words.store()?.set(&words.text()?, words.remainder(), ttl)?)
            }
            "delete" => done(words.store()?.delete(&words.text()?)?),
            "increment" => {
                let (store, key, by) = (words.store()?, words.text()?, words.parse()?);
                value(store.increment(&key, by, words.millis().ok())?.to_string())
            }
            "swap" => {
                let (store, key, old) = (words.store()?, words.text()?, words.text()?);
                let old = (old != "-").then_some(old.as_bytes());
                value(store.swap(&key, old, words.remainder(), None)?.to_string())
            }
            "take" => {
                let (key, bucket) = (words.text()?, Bucket::new(words.parse()?, words.parse()?));
                let got = bucket.take(&key, words.parse()?)?;
                value(format!("{} {} {}", got.allowed, got.remaining, got.retry_after.as_millis()))
            }
            "verify" => verify(words)?,
            "find-key" => optional(ApiKey::find(&words.text()?)?.map(|key| format!("{key:?}"))),
            "reserve-header" => done(gatewright_sdk::reserve_header(words.text()?)?),
            "require-upstream" => done(Upstream::named(words.text()?).require()?),
            "require-issuer" => done(Issuer::named(words.text()?).require()?),
            "log" | "log-prepared" | "print" | "count" | "observe" => done(report(&verb, words)?),
            "now" => value(gatewright_sdk::now().duration_since(UNIX_EPOCH)?.as_secs().to_string()),
            "sleep" => {
                std::thread::sleep(words.millis()?);
                Step::Done
            }
            "reply" => {
                let reply = Reply::new(words.parse()?);
                let body = if words.rest.is_empty() {
                    self.results.join(&b'\n')
                } else {
                    words.remainder()
                };
                Step::Reply(reply.with_body(body))
            }
            _ => on_exchange(&verb, self.exchange.context("there is no exchange here")?, words)?,
        })
    }
}

fn on_exchange(verb: &str, exchange: &Exchange, words: &mut Words) -> Result<Step> {
    Ok(match verb {
        "method" => value(exchange.method().as_str()),
        "scheme" => value(exchange.scheme()),
        "authority" => value(exchange.authority()),
        "path" => value(exchange.path()),
        "normalized-path" => value(exchange.normalized_path()),
        "query" => optional(exchange.query()),
        "status" => optional(exchange.status().as_ref().map(StatusCode::as_str)),
        "client-ip" => value(exchange.client_ip().to_string()),
        "route-id" => value(exchange.route_id()),
        "elapsed" => value(exchange.elapsed().as_micros().to_string()),
        "set-method" => done(exchange.set_method(words.parse()?)?),
        "set-authority" => done(exchange.set_authority(&words.remaining_text()?)?),
        "set-path" => done(exchange.set_path(&words.remaining_text()?)?),
        "set-query" if words.rest.is_empty() => done(exchange.set_query(None)?),
        "set-query" => done(exchange.set_query(Some(&words.remaining_text()?))?),
        "set-status" => done(exchange.set_status(words.parse()?)?),
        "set-upstream" => done(exchange.set_upstream(&Upstream::named(words.text()?))?),
        "path-param" => optional(exchange.path_param(&words.text()?)),
        "property" => optional(exchange.property(&words.text()?)),
        "attribute" => optional(exchange.attribute(&words.text()?)),
        "set-attribute" => done(exchange.set_attribute(&words.text()?, &words.remaining_text()?)?),
        _ => match words.text().as_deref() {
            Ok("request") => on_message(verb, exchange.request(), words)?,
            Ok("response") => on_message(verb, exchange.response(), words)?,
            _ => return Err(format!("`{verb}` is unknown, or needs a side").into()),
        },
    })
}

fn on_message(verb: &str, message: Message, words: &mut Words) -> Result<Step> {
    Ok(match verb {
        "header" => optional(message.header_bytes(words.text()?)),
        "header-values" => value(message.header_values(words.text()?).join(",")),
        "headers" => {
            let headers = message.headers();
            let pairs = headers.iter().map(|(name, it)| [name.as_ref(), it.as_bytes()].join(&b'='));
            value(pairs.collect::<Vec<_>>().join(&b','))
        }
        "set-header" => done(message.set_header(words.text()?, words.remainder())?),
        "append-header" => done(message.append_header(words.text()?, words.remainder())?),
        "remove-header" => done(message.remove_header(words.text()?)?),
        "body" => value(message.body()?),
        "body-length" => value(message.body()?.len().to_string()),
        "set-body" => done(message.set_body(words.remainder())?),
        "stream" => done(message.stream_body(words.text()?)?),
        _ => return Err(format!("`{verb}` is unknown").into()),
    })
}

fn send(timeout: Option<Duration>, words: &mut Words) -> Result<Step> {
    let upstream = Upstream::named(words.text()?);
    let mut call = Call::new(words.parse()?, words.text()?).with_body(words.remainder());
    if let Some(timeout) = timeout {
        call = call.with_timeout(timeout);
    }
    let reply = upstream.send(call.with_header("x-sent-by", "probe"))?;
    Ok(value([reply.status().as_str().as_bytes(), reply.body()].join(&b' ')))
}

fn verify(words: &mut Words) -> Result<Step> {
    let (issuer, token) = (Issuer::named(words.text()?), words.text()?);
    let claims = match issuer.verify(token.trim_start_matches("Bearer ")) {
        Ok(claims) => claims,
        Err(Rejection::Token(reason)) => return Ok(value(format!("rejected: {reason}"))),
        Err(Rejection::Host(error)) => return Err(error),
    };
    let Ok(pointer) = words.text() else {
        return Ok(value(claims.json::<serde_json::Value>()?.to_string()));
    };
    let list = || Some(claims.texts(&pointer).join(",")).filter(|list| !list.is_empty());
    Ok(optional(claims.text(&pointer).or_else(list)))
}

fn report(verb: &str, words: &mut Words) -> Result<()> {
    match verb {
        "log" => {
            let level = match words.text()?.as_str() {
                "debug" => Level::Debug,
                "info" => Level::Info,
                "warn" => Level::Warn,
                _ => Level::Error,
            };
            log::values(level, &words.remaining_text()?, &[]);
        }
        "log-prepared" => {
            let (message, name) = (words.text()?, words.text()?);
            let usual = [
                (name.as_str(), Value::Property("request.path")),
                ("note", Value::Attribute("note")),
                ("half", 0.5.into()),
            ];
            PreparedLine::new(&message, &usual).write(Level::Info, &[("more", (-1).into())]);
        }
        "print" => println!("{}", words.remaining_text()?),
        "count" => {
            let (name, by) = (words.text()?, words.parse()?);
            match (words.text(), words.text()) {
                (Ok(label), Ok(value)) => metrics::count(&name, &[(&label, &value)], by),
                _ => metrics::count(&name, &[], by),
            }
        }
        _ => metrics::observe(&words.text()?, &[], words.parse()?),
    }
    Ok(())
}

fn kind_name(kind: ErrorKind) -> &'static str {
    match kind {
        ErrorKind::Invalid => "invalid",
        ErrorKind::Denied => "denied",
        ErrorKind::TooLarge => "too-large",
        ErrorKind::Unavailable => "unavailable",
        ErrorKind::TimedOut => "timed-out",
        _ => "other",
    }
}

/// The unread part of a step.
struct Words<'a> {
    rest: &'a str,
    last: &'a [u8],
}

impl Words<'_> {
    fn expand(&self, word: &str) -> Vec<u8> {
        match word.strip_prefix('*').and_then(|count| count.parse().ok()) {
            Some(count) => vec![b'x'; count],
            None if word == "$" => self.last.to_vec(),
            None => word.into(),
        }
    }

    fn text(&mut self) -> Result<String> {
        if self.rest.is_empty() {
            return Err("the step lacks an argument".into());
        }
        let (word, rest) = self.rest.split_once(' ').unwrap_or((self.rest, ""));
        self.rest = rest;
        Ok(String::from_utf8(self.expand(word))?)
    }

    fn remainder(&self) -> Vec<u8> {
        self.expand(self.rest)
    }

    fn remaining_text(&self) -> Result<String> {
        Ok(String::from_utf8(self.remainder())?)
    }

    fn parse<T: FromStr<Err: Into<Error>>>(&mut self) -> Result<T> {
        self.text()?.parse().map_err(Into::into)
    }

    fn millis(&mut self) -> Result<Duration> {
        self.parse().map(Duration::from_millis)
    }

    fn store(&mut self) -> Result<Store> {
        self.text().map(Store::named)
    }
}
