//! The work of the four bundled filters, as proxy-wasm filters. The settings say which one to be.

mod api_key;
mod jwt;
mod logging;
mod rate_limit;

use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use proxy_wasm::traits::{Context, HttpContext, RootContext};
use proxy_wasm::types::{Action, ContextType, LogLevel};
use serde::Deserialize;

proxy_wasm::main! {{
    proxy_wasm::set_log_level(LogLevel::Info);
    proxy_wasm::set_root_context(|_| Box::new(Root(None)));
}}

#[derive(Deserialize)]
#[serde(tag = "use", rename_all = "kebab-case")]
enum Settings {
    Logging,
    ApiKey { key: String },
    Jwt { public_key: String },
    RateLimit,
}

enum Filter {
    Logging,
    ApiKey(Rc<api_key::Keys>),
    Jwt(Rc<jwt::Issuer>),
    RateLimit,
}

struct Root(Option<Filter>);

impl Context for Root {}

impl RootContext for Root {
    fn on_configure(&mut self, _: usize) -> bool {
        let settings = self.get_plugin_configuration().unwrap_or_default();
        self.0 = match serde_json::from_slice(&settings) {
            Ok(Settings::Logging) => Some(Filter::Logging),
            Ok(Settings::ApiKey { key }) => Some(Filter::ApiKey(api_key::Keys::of(&key).into())),
            Ok(Settings::Jwt { public_key }) => {
                jwt::Issuer::new(&public_key).map(|issuer| Filter::Jwt(issuer.into()))
            }
            Ok(Settings::RateLimit) => Some(Filter::RateLimit),
            Err(_) => None,
        };
        self.0.is_some()
    }

    fn create_http_context(&self, number: u32) -> Option<Box<dyn HttpContext>> {
        Some(match self.0.as_ref()? {
            Filter::Logging => Box::new(logging::Logging::new(number)),
            Filter::ApiKey(keys) => Box::new(api_key::ApiKey(keys.clone())),
            Filter::Jwt(issuer) => Box::new(jwt::Jwt(issuer.clone())),
            Filter::RateLimit => Box::new(rate_limit::RateLimit::default()),
        })
    }

    fn get_type(&self) -> Option<ContextType> {
        Some(ContextType::HttpContext)
    }
}

fn refuse(context: &impl HttpContext, status: u32) -> Action {
    context.send_http_response(status, Vec::new(), None);
    Action::Pause
}

fn now(context: &impl Context) -> Duration {
    context.get_current_time().duration_since(UNIX_EPOCH).unwrap_or_default()
}
