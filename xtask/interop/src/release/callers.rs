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

        // Keycloak loses the first logout that it sends on its connection to an earlier gateway.
        let ended = eventually(PATIENCE, || {
            let tokens = keycloak.log_in("bob")?;
            let form = format!("refresh_token={}", tokens.get("refresh_token")?);
            keycloak.post_as("gateway", "logout", &form).succeed()?;
            ensure!(status_of_token(node, &tokens.access()?)? == 401, "no logout has arrived");
            tokens.access()
        })?;
        let tokens = [keycloak.log_in("alice")?.access()?, ended];

        let (staying, leaving) = (Visitor::new()?, Visitor::new()?);
        staying.log_in(&node.url("/orders"), "alice")?;
        leaving.log_in(&node.url("/orders"), "bob")?;
        let browsers = [staying, leaving.copy()?];
        leaving.find_form(&node.url("/logout"))?;

        let callers = Self { keys, tokens, browsers };
        callers.are_known_to(node).map(|()| callers)
    }

    pub(super) fn are_known_to(&self, node: &Node) -> Result<()> {
        self.keys_and_tokens_are_known_to(node)?;
        admits_only_the_first("cookies", &self.browsers, |it| it.status(&node.url("/orders")))
    }

    pub(super) fn keys_and_tokens_are_known_to(&self, node: &Node) -> Result<()> {
        admits_only_the_first("keys", &self.keys, |key| {
            Ok(Call::get(&node.url("/keyed")).header("X-API-Key", key).send()?.status)
        })?;
        admits_only_the_first("tokens", &self.tokens, |token| status_of_token(node, token))
    }
}

fn status_of_token(node: &Node, token: &str) -> Result<u16> {
    let call = Call::get(&node.url("/orders")).header("Authorization", &format!("Bearer {token}"));
    Ok(call.send()?.status)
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
