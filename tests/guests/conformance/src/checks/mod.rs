//! The checks, by subject.

mod bodies;
mod head;
mod phases;
mod services;
mod state;

use gatewright_sdk::{Exchange, Result};

pub(crate) use self::bodies::on_body;
pub(crate) use self::phases::in_configure;

pub(crate) type Step = fn(&Exchange) -> Result<()>;

pub(crate) struct Check {
    pub(crate) name: &'static str,
    pub(crate) on_request: Option<Step>,
    pub(crate) on_response: Option<Step>,
    pub(crate) on_complete: Option<Step>,
    /// Whether the check itself turns the backend's response into the passing answer.
    pub(crate) shapes_the_answer: bool,
}

pub(crate) fn all() -> impl Iterator<Item = &'static Check> {
    [head::CHECKS, bodies::CHECKS, phases::CHECKS, services::CHECKS, state::CHECKS]
        .into_iter()
        .flatten()
}

const fn check(name: &'static str) -> Check {
    Check { name, on_request: None, on_response: None, on_complete: None, shapes_the_answer: false }
}

impl Check {
    pub(crate) fn needs_a_response(&self) -> bool {
        self.on_response.is_some() || self.on_complete.is_some()
    }

    const fn request(self, step: Step) -> Self {
        Self { on_request: Some(step), ..self }
    }

    const fn response(self, step: Step) -> Self {
        Self { on_response: Some(step), ..self }
    }

    const fn answer(self, step: Step) -> Self {
        Self { shapes_the_answer: true, ..self.response(step) }
    }

    const fn complete(self, step: Step) -> Self {
        Self { on_complete: Some(step), ..self }
    }
}

/// What the backend saw as `name`: a request header, `method` or `target`.
fn echoed(exchange: &Exchange, name: &str) -> Option<String> {
    exchange.response().header(format!("x-echo-{name}"))
}
