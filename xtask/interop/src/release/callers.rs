//! Callers whom one gateway has admitted or shut out, and whom another must treat alike.

use anyhow::{Result, ensure};

use super::PATIENCE;
use super::node::Node;
use crate::keycloak::{Keycloak, Visitor};
use crate::toolbox::http::{Call, eventually};

/// Of each kind, the first is admitted and the second shut out.
pub(super) struct Callers {
    keys: [String; 2],
    tokens: [String; 2],
    browsers: [Visitor; 2],
}

impl Callers {
    /// `node` must be the gateway that Keycloak knows. `name` sets their keys apart from others.
    pub(super) fn at(node: &Node, keycloak: &Keycloak, name: &str) -> Result<Self> {
        let create = |kind: &str| node.run(&format!("key create {name}-{kind} --rate 50/s"));
        let keys = [create("kept")?, create("revoked")?];
        node.run(&format!("key revoke {name}-revoked"))?;

        let (kept, ended) = (keycloak.log_in("alice")?, keycloak.log_in("bob")?);
        let form = format!("refresh_token={}", ended.get("refresh_token")?);
        keycloak.post_as("gateway", "logout", &form).succeed()?;

        let (staying, leaving) = (Visitor::new()?, Visitor::new()?);
        staying.log_in(&node.url("/orders"), "alice")?;
        leaving.log_in(&node.url("/orders"), "bob")?;
        let browsers = [staying, leaving.copy()?];
        leaving.find_form(&node.url("/logout"))?;

        let callers = Self { keys, tokens: [kept.access()?, ended.access()?], browsers };
        callers.are_known_to(node).map(|()| callers)
    }

    pub(super) fn are_known_to(&self, node: &Node) -> Result<()> {
        self.keys_and_tokens_are_known_to(node)?;
        admits_only_the_first("cookies", &self.browsers, |it| it.status(&node.url("/orders")))
    }

    pub(super) fn keys_and_tokens_are_known_to(&self, node: &Node) -> Result<()> {
        let status = |path: &str, name: &str, value: &str| {
            Ok(Call::get(&node.url(path)).header(name, value).send()?.status)
        };
        admits_only_the_first("keys", &self.keys, |key| status("/keyed", "X-API-Key", key))?;
        admits_only_the_first("tokens", &self.tokens, |token| {
            status("/orders", "Authorization", &format!("Bearer {token}"))
        })
    }
}

fn admits_only_the_first<T>(
    what: &str,
    pair: &[T; 2],
    ask: impl Fn(&T) -> Result<u16>,
) -> Result<()> {
    eventually(PATIENCE, || {
        let statuses = [ask(&pair[0])?, ask(&pair[1])?];
        ensure!(matches!(statuses, [200, 401 | 403]), "the {what} get {statuses:?}");
        Ok(())
    })
}
