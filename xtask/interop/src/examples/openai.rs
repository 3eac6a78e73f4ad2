//! `llm-proxy`, between OpenAI's own client and two mock providers.

use std::time::Duration;

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::venv::Venv;

use super::{Rig, SECRET, serve};
use crate::clients::python;

pub(super) fn check(rig: &Rig, venv: &Venv) -> Result<()> {
    let backend = free_port()?;
    let mut providers =
        rig.start("providers", python(venv, "openai_server.py").arg(backend.to_string()))?;
    providers.wait_for_port(backend)?;
    let (mut gateway, port) = serve(rig, "llm-proxy", backend)?;
    let mut says = |claim: &str, how: &str, model: &str, expected: &str, charges: usize| {
        rig.check(claim, || {
            let said = python(venv, "openai_client.py")
                .args([&port.to_string(), SECRET, how, model])
                .read()?;
            ensure!(said == expected, "the client printed {said:?}");
            gateway.wait_until("charge", Duration::from_secs(10), |it| {
                it.log().matches("\"tokens\":300").count() == charges
            })
        })
    };
    says("openai: a provider is picked by the model", "whole", "llama-4", "from spare", 1)?;
    says("openai: the first provider answers, and streams", "stream", "gpt-5", "from main", 2)?;
    says(
        "openai: on 429 the next one streams, with its own key",
        "stream",
        "gpt-busy",
        "from spare",
        3,
    )?;
    says("openai: a client who leaves is charged in full", "leave", "gpt-5", "from", 4)?;
    says("openai: a caller in debt gets RateLimitError", "whole", "gpt-5", "RateLimitError", 4)
}
