//! Admits the requests for which a rule in the Common Expression Language holds.

mod needs;
#[cfg(test)]
mod tests;
mod values;

use std::sync::{Arc, LazyLock};

use cel::{Env, ExecutionError, Program, Value, extensions};
use gatewright_plugin_common::claim::Claim;
use gatewright_plugin_common::roles::RoleClaims;
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::needs::Needs;
use crate::values::Values;

static ENV: LazyLock<Result<Arc<Env>>> = LazyLock::new(|| {
    let mut env = Env::stdlib();
    env.add_extension(extensions::strings)?;
    env.add_extension(extensions::network)?;
    Ok(env.into())
});

/// Answers 403 unless a rule holds for the request.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// In CEL, over claims, roles, scopes, consumer, subject, issuer, params, headers, address,
    /// method, path and now. Required.
    rule: String,
    /// A Keycloak client whose roles count beside the realm's.
    client: Option<String>,
    /// Where the roles are. Default: realm_access.roles, or else roles.
    #[cfg_attr(test, schemars(with = "Option<String>"))]
    roles_claim: Option<Claim>,
    /// Splits a roles claim that is one string. Default: a comma.
    roles_separator: Option<String>,
}

struct Authorize {
    rule: Program,
    needs: Needs,
    functions: cel::Context<'static, 'static>,
    role_claims: RoleClaims,
}

#[filter]
impl Filter for Authorize {
    fn configure(
        Settings { rule, client, roles_claim, roles_separator }: Settings,
    ) -> Result<Self> {
        let env = ENV.clone()?;
        let rule = env.compile(&rule).map_err(|refusal| {
            let first = refusal.errors.first().map(|it| (it.pos, it.msg.as_str()));
            let ((line, column), why) = first.unwrap_or_default();
            Error::setting("rule", format_args!("not CEL at line {line}, column {column}: {why}"))
        })?;
        let functions = cel::Context::with_env(env.clone());
        let needs = needs::of(rule.expression(), &env, &functions).context("rule")?;
        let role_claims =
            RoleClaims::new(roles_claim.as_ref(), roles_separator.as_deref(), client.as_deref())?;
        Ok(Self { rule, needs, functions, role_claims })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let values =
            Values { exchange, role_claims: &self.role_claims, claims: Default::default() };
        let mut context = self.functions.new_inner_scope();
        for ((name, variable), keys) in &self.needs {
            context.add_variable_from_value(*name, values.of(*variable, keys)?);
        }
        // The crate's other messages quote values, which may be credentials.
        let reason = match self.rule.execute(&context) {
            Ok(Value::Bool(true)) => return Ok(Verdict::Proceed),
            Ok(Value::Bool(false)) => "the rule does not hold".into(),
            Ok(_) => "the rule gives neither true nor false".into(),
            Err(ExecutionError::NoSuchKey(key)) if self.names(&key) => {
                format!("the rule reads `{key}`, which the request lacks")
            }
            Err(ExecutionError::NoSuchKey(_)) => "the rule reads a key that is missing".into(),
            Err(ExecutionError::NoSuchOverload(types)) => format!("the rule fails: {types}"),
            Err(_) => "the rule fails on a value of the wrong type or form".into(),
        };
        Ok(Reply::problem(exchange, StatusCode::FORBIDDEN, None).with_reason(reason).into())
    }
}

impl Authorize {
    fn names(&self, key: &str) -> bool {
        self.needs.values().flatten().any(|keys| keys.contains(key))
    }
}
