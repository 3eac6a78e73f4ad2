//! The requests in `cases/`, one pattern to a line:
//!
//! ```text
//! POST /a<¦/¦/b> | X-Name: value | body: text => dot-segments
//! ```
//!
//! `<a¦b>` makes a request for each alternative. After `=>` come the names of the differences that
//! the docs list, and that some of the line's requests show. `@EACH@` stands for no token, a bad one,
//! and a token of each of `ROLES`.

use anyhow::{Context, Result};

use super::message::Message;
use crate::toolbox::http::Call;

pub(super) const ROLES: [&str; 5] = ["GUEST", "USER", "ADMIN", "AUDITOR", "ROLE_ADMIN"];

pub(super) struct Case<'a> {
    pub(super) pattern: &'a str,
    pub(super) differences: Vec<&'a str>,
}

impl<'a> Case<'a> {
    pub(super) fn parse(line: &'a str) -> Self {
        let (pattern, differences) = line.split_once(" => ").unwrap_or((line, ""));
        Self { pattern, differences: differences.split_whitespace().collect() }
    }

    pub(super) fn requests(&self) -> Vec<String> {
        let tokens = ROLES.map(|role| format!("Authorization: Bearer @{role}@")).join("¦");
        let each = format!("<X-Token: none¦Authorization: Bearer nonsense¦{tokens}>");
        expand(&self.pattern.replace("@EACH@", &each))
    }
}

fn expand(pattern: &str) -> Vec<String> {
    let choice = pattern.split_once('<').and_then(|(a, rest)| Some((a, rest.split_once('>')?)));
    let Some((before, (choices, after))) = choice else { return vec![pattern.into()] };
    let endings = expand(after);
    let with = |choice| endings.iter().map(move |ending| format!("{before}{choice}{ending}"));
    choices.split('¦').flat_map(with).collect()
}

/// The response's line is its status alone.
pub(super) fn send(request: &str, port: u16) -> Result<Message> {
    let mut parts = request.split(" | ");
    let line = parts.next().and_then(|line| line.split_once(' '));
    let (method, target) = line.context("a case starts with a method and a target")?;
    let mut call = Call::new(method, &format!("http://127.0.0.1:{port}"));
    call = call.option("--request-target", target).option("--dump-header", "-");
    if !request.contains("| Host:") {
        call = call.header("Host", "gateway.test");
    }
    for part in parts {
        call = match part.strip_prefix("body: ") {
            Some(body) => call.header("Content-Type", "text/plain").option("--data-raw", body),
            None => call.option("--header", part),
        };
    }
    if method == "HEAD" {
        call = call.flag("--head").option("--output", "/dev/null");
    }
    let answer = call.send()?;
    let mut rest = answer.body.as_bytes();
    let head = Message::read_head(&mut rest)?;
    let body = String::from_utf8_lossy(rest).into_owned();
    Ok(Message { line: answer.status.to_string(), body, ..head })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_stands_for_every_combination() {
        let case = Case::parse("<GET¦PUT> /a<¦/> => one two");
        assert_eq!(case.requests(), ["GET /a", "GET /a/", "PUT /a", "PUT /a/"]);
        assert_eq!(case.differences, ["one", "two"]);
    }
}
