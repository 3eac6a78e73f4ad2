//! The roles and scopes that a token must have.

use gatewright_sdk::{Claims, Error, Result};

use crate::Settings;
use crate::claim::Claim;

pub(crate) struct Rights {
    any_role: Vec<String>,
    all_roles: Vec<String>,
    scopes: Vec<String>,
    /// The first of these that holds any roles counts.
    roles_claims: Vec<Claim>,
    separator: String,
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
        let separator = settings.roles_separator.clone().unwrap_or_else(|| ",".into());
        if separator.is_empty() {
            return Err(Error::setting("roles-separator", r#"give one, such as "," or " ""#));
        }
        let roles_claims = match &settings.roles_claim {
            Some(claim) => vec![claim.clone()],
            None => vec![Claim::at(["realm_access", "roles"]), Claim::at(["roles"])],
        };
        Ok(Self {
            any_role: names("roles", settings.roles.as_deref())?,
            all_roles: names("all-roles", settings.all_roles.as_deref())?,
            scopes,
            roles_claims,
            separator,
            client_roles: client.map(|client| Claim::at(["resource_access", client, "roles"])),
            ignore_case: settings.roles_ignore_case,
        })
    }

    pub(crate) fn asks_for_roles(&self) -> bool {
        !self.any_role.is_empty() || !self.all_roles.is_empty()
    }

    /// The user's realm roles, then those of the client that are not among them.
    pub(crate) fn roles(&self, claims: &Claims) -> Vec<String> {
        let mut found =
            self.roles_claims.iter().map(|claim| self.roles_at(claims, claim.pointer()));
        let mut roles = found.find(|roles| !roles.is_empty()).unwrap_or_default();
        if let Some(client_roles) = &self.client_roles {
            let mut client_roles = claims.texts(client_roles.pointer());
            client_roles.retain(|role| !roles.contains(role));
            roles.append(&mut client_roles);
        }
        roles
    }

    /// From a list, from one string, or from a list of Spring's `{"authority": …}`.
    fn roles_at(&self, claims: &Claims, pointer: &str) -> Vec<String> {
        let roles = claims.texts(pointer);
        match roles.as_slice() {
            [] => (0..).map_while(|at| claims.text(&format!("{pointer}/{at}/authority"))).collect(),
            // The only item of a list is one role, whatever it holds.
            [joined] if joined.contains(&self.separator) && claims.text(pointer).is_some() => {
                let parts = joined.split(&self.separator).map(str::trim);
                parts.filter(|role| !role.is_empty()).map(String::from).collect()
            }
            _ => roles,
        }
    }

    /// Spring's `ROLE_` counts on neither side.
    fn is_same_role(&self, one: &str, other: &str) -> bool {
        let same = |a: &str, b: &str| a == b || self.ignore_case && a.eq_ignore_ascii_case(b);
        let [one, other] = [one, other].map(|role| match role.split_at_checked("ROLE_".len()) {
            Some((prefix, name)) if same(prefix, "ROLE_") => name,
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
