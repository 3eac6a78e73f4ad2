//! Refuses clients by their `User-Agent`, and marks every answer as checked.

use gatewright_sdk::prelude::*;

// The fields are the filter's settings in gateway.toml, where `_` is written `-`. With `JsonSchema`,
// editors complete them, and show their doc comments.
#[derive(serde::Deserialize, schemars::JsonSchema)]
struct BlockAgents {
    /// A client is refused if its `User-Agent` holds one of these.
    blocked_agents: Vec<String>,
}

#[filter]
impl Filter for BlockAgents {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        // Set now, it is put on whichever response is sent.
        exchange.response().set_header("x-checked-by", "{{name}}")?;

        let agent = exchange.request().header("user-agent").unwrap_or_default();
        if self.blocked_agents.iter().any(|blocked| agent.contains(blocked)) {
            let detail = Some("this client is blocked");
            return Ok(Reply::problem(exchange, StatusCode::FORBIDDEN, detail).into());
        }
        Ok(Verdict::Proceed)
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Request, json};

    use super::*;

    #[test]
    fn only_blocked_agents_are_refused() -> Result<()> {
        let settings = json!({ "blocked-agents": ["BadBot"] });
        let filter = Host::new().configure::<BlockAgents>(settings)?;

        let ordinary = filter.run(Request::get("/").with_header("user-agent", "curl/8.5"));
        assert!(ordinary.was_forwarded());
        assert_eq!(ordinary.response().header("x-checked-by"), Some("{{name}}"));

        let blocked = filter.run(Request::get("/").with_header("user-agent", "BadBot/2.0"));
        assert!(!blocked.was_forwarded());
        assert_eq!(blocked.status(), 403);
        Ok(())
    }
}
