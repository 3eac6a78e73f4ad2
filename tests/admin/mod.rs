//! The admin listener, and its dashboard.

mod actuator;
mod commands;
mod contract;
mod dashboard;
mod listener;
mod own_api;

use std::net::SocketAddr;

use serde_json::Value;

use self::contract::Contract;
use crate::support::*;

/// An admin listener on a free port, with a token of the gateway's making.
pub(crate) const ADMIN: &str = "[admin]\naddress = \"127.0.0.1:0\"\n";
const TOKEN: &str = "a-token-that-is-long-enough";
const ORDERS: &str = r#"
    [[routes]]
    id = "orders"
    match = { path = "/orders/**" }
    respond = { status = 200 }
"#;

/// A client of the admin listener, which holds each answer against the OpenAPI document.
pub(crate) struct Admin {
    address: SocketAddr,
    token: String,
    contract: Contract,
}

/// Where the admin listener was opened last.
pub(crate) fn address_of(gateway: &Gateway) -> SocketAddr {
    let line = gateway.log.lines("admin listening").pop().expect("there is an admin listener");
    line["address"].as_str().unwrap().parse().unwrap()
}

impl Admin {
    /// For a gateway whose file has [`ADMIN`].
    #[track_caller]
    pub(crate) fn of(gateway: &Gateway) -> Self {
        let address = address_of(gateway);
        let token = gateway.folder.read("data/admin-token").trim().to_owned();
        let document = Call::new(address, "GET", "/api/v1/openapi.json").bearer(&token).send();
        Self { address, token, contract: Contract(document.assert_status(200).json()) }
    }

    /// A request with the token, whose answer is not checked.
    pub(crate) fn request(&self, method: &str, target: &str) -> Call {
        Call::new(self.address, method, target).bearer(&self.token)
    }

    #[track_caller]
    pub(crate) fn send(&self, method: &str, target: &str, body: Option<&Value>) -> Message {
        let mut call = self.request(method, target);
        if let Some(body) = body {
            call = call.header("Content-Type", "application/json").body(body.to_string());
        }
        let answer = call.send();
        self.contract.assert_describes(method, target, &answer);
        answer
    }

    #[track_caller]
    pub(crate) fn get(&self, target: &str) -> Message {
        self.send("GET", target, None)
    }

    #[track_caller]
    fn refresh(&self) -> Message {
        self.send("POST", "/actuator/gateway/refresh", None)
    }
}
