//! The roles and scopes that a token must have.

use gatewright_plugin_common::roles::{self, RoleClaims};
use gatewright_sdk::{Claims, Error, Result};

use crate::Settings;

pub(crate) struct Rights {
    any_role: Vec<String>,
    all_roles: Vec<String>,
    scopes: Vec<String>,
    pub(crate) role_claims: RoleClaims,
    ignore_case: bool,
    is_exact: bool,
}

impl Rights {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let scopes = names("scopes", settings.scopes.as_deref())?;
        if scopes.iter().any(|scope| scope.contains(' ')) {
            return Err(Error::setting("scopes", r#"list each scope apart: ["read", "write"]"#));
        }
        let role_claims = RoleClaims::new(
            settings.roles_claim.as_ref(),
            settings.roles_separator.as_deref(),
            settings.client.as_deref(),
        )?;
        Ok(Self {
            any_role: names("roles", settings.roles.as_deref())?,
            all_roles: names("all-roles", settings.all_roles.as_deref())?,
            scopes,
            role_claims,
            ignore_case: settings.roles_ignore_case,
            is_exact: settings.roles_exact,
        })
    }

    pub(crate) fn asks_for_roles(&self) -> bool {
        !self.any_role.is_empty() || !self.all_roles.is_empty()
    }

    /// Spring's `ROLE_` counts on neither side, unless roles are exact.
    fn is_same_role(&self, one: &str, other: &str) -> bool {
        let same = |a: &str, b: &str| a == b || self.ignore_case && a.eq_ignore_ascii_case(b);
        let [one, other] = [one, other].map(|role| match role.split_at_checked("ROLE_".len()) {
            Some((prefix, name)) if !self.is_exact && same(prefix, "ROLE_") => name,
            _ => role,
        });
        same(one, other)
    }

    /// The error says what kind of right is lacking, but not which would do.
    pub(crate) fn check(&self, roles: &[String], claims: &Claims) -> Result<(), &'static str> {
        let has = |wanted: &String| roles.iter().any(|role| self.is_same_role(wanted, role));
        let has_any = self.any_role.is_empty() || self.any_role.iter().any(has);
        if !has_any || !self.all_roles.iter().all(has) {
            return Err("the token lacks a required role");
        }
        if !self.scopes.is_empty() && !self.has_scopes(claims) {
            return Err("the token lacks a required scope");
        }
        Ok(())
    }

    fn has_scopes(&self, claims: &Claims) -> bool {
        let granted = roles::scopes(claims);
        self.scopes.iter().all(|wanted| granted.contains(wanted))
    }
}

/// An empty list would let every token through, which nobody who wrote one meant.
fn names(setting: &str, names: Option<&[String]>) -> Result<Vec<String>> {
    match names {
        Some([]) => Err(Error::setting(
            setting,
            "an empty list guards nothing; name at least one, or remove the setting",
        )),
        Some(names) if names.iter().any(|name| name.trim().is_empty()) => {
            Err(Error::setting(setting, "a name is empty; fill it in, or remove it"))
        }
        names => Ok(names.unwrap_or_default().to_vec()),
    }
}
