//! Looks a key up by its hash, removes it, and names the consumer.

use std::collections::BTreeMap;
use std::rc::Rc;

use proxy_wasm::traits::{Context, HttpContext};
use proxy_wasm::types::Action;
use rsa::sha2::{Digest, Sha256};

struct Consumer {
    name: &'static str,
    services: &'static [&'static str],
}

pub(crate) struct Keys(BTreeMap<[u8; 32], Consumer>);

impl Keys {
    pub(crate) fn of(key: &str) -> Self {
        Self(
            [(Sha256::digest(key).into(), Consumer { name: "shop", services: &["orders"] })].into(),
        )
    }
}

pub(crate) struct ApiKey(pub(crate) Rc<Keys>);

impl Context for ApiKey {}

impl HttpContext for ApiKey {
    fn on_http_request_headers(&mut self, _: usize, _: bool) -> Action {
        let key = self.get_http_request_header_bytes("x-api-key").unwrap_or_default();
        let consumer = self.0.0.get(&<[u8; 32]>::from(Sha256::digest(key)));
        let Some(consumer) = consumer.filter(|it| it.services.contains(&"orders")) else {
            return crate::refuse(self, 401);
        };
        self.remove_http_request_header("x-api-key");
        self.set_http_request_header("x-consumer", Some(consumer.name));
        Action::Continue
    }
}
