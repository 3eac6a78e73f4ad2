//! The roles and scopes that a token must have.

use gatewright_sdk::{Claims, Error, Result};

use crate::Settings;
use crate::claim::Claim;

pub(crate) struct Rights {
    any_role: Vec<String>,
    all_roles: Vec<String>,
    scopes: Vec<String>,
    realm_roles: Claim,
    client_roles: Option<Claim>,
    ignore_case: bool,
}

impl Rights {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let scopes = names("scopes", settings.scopes.as_deref())?;
        if scopes.iter().any(|scope| scope.contains(' ')) {
            return Err(Error::setting("scopes", r#"list each scope apart: ["read", "write"]"#));
        }
        let client = settings.client.as_deref();
        if client == Some("") {
            return Err(Error::setting("client", "give the client's id, or remove the setting"));
        }
        let realm_roles = settings.roles_claim.clone();
        Ok(Self {
            any_role: names("roles", settings.roles.as_deref())?,
            all_roles: names("all-roles", settings.all_roles.as_deref())?,
            scopes,
            realm_roles: realm_roles.unwrap_or_else(|| Claim::at(["realm_access", "roles"])),
            client_roles: client.map(|client| Claim::at(["resource_access", client, "roles"])),
            ignore_case: settings.roles_ignore_case,
        })
    }

    pub(crate) fn asks_for_roles(&self) -> bool {
        !self.any_role.is_empty() || !self.all_roles.is_empty()
    }

    /// The user's realm roles, then those of the client that are not among them.
    pub(crate) fn roles(&self, claims: &Claims) -> Vec<String> {
        let mut roles = claims.texts(self.realm_roles.pointer());
        if let Some(client_roles) = &self.client_roles {
            let mut client_roles = claims.texts(client_roles.pointer());
            client_roles.retain(|role| !roles.contains(role));
            roles.append(&mut client_roles);
        }
        roles
    }

    /// The error says what kind of right is lacking, but not which would do.
    pub(crate) fn check(&self, roles: &[String], claims: &Claims) -> Result<(), &'static str> {
        let has = |wanted: &String| {
            let matches =
                |role| wanted == role || self.ignore_case && wanted.eq_ignore_ascii_case(role);
            roles.iter().map(String::as_str).any(matches)
        };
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
        let mut granted = claims.texts("/scope");
        if granted.is_empty() {
            granted = claims.texts("/scp");
        }
        let granted = granted.iter().flat_map(|scopes| scopes.split(' '));
        self.scopes.iter().all(|wanted| granted.clone().any(|scope| scope == wanted))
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
