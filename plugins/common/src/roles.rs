//! Where a token has its roles and scopes.

use gatewright_sdk::{Claims, Error, Result};

use crate::claim::Claim;

pub struct RoleClaims {
    /// The first of these that holds any roles counts.
    claims: Vec<Claim>,
    separator: String,
    client_roles: Option<Claim>,
}

impl RoleClaims {
    /// From the settings `roles-claim`, `roles-separator` and `client`.
    pub fn new(
        claim: Option<&Claim>,
        separator: Option<&str>,
        client: Option<&str>,
    ) -> Result<Self> {
        if client == Some("") {
            return Err(Error::setting("client", "give the client's id, or remove the setting"));
        }
        if separator == Some("") {
            return Err(Error::setting("roles-separator", r#"give one, such as "," or " ""#));
        }
        Ok(Self {
            claims: match claim {
                Some(claim) => vec![claim.clone()],
                None => vec![Claim::at(["realm_access", "roles"]), Claim::at(["roles"])],
            },
            separator: separator.unwrap_or(",").into(),
            client_roles: client.map(|client| Claim::at(["resource_access", client, "roles"])),
        })
    }

    /// The user's realm roles, then those of the client that are not among them.
    pub fn roles(&self, claims: &Claims) -> Vec<String> {
        let mut found = self.claims.iter().map(|claim| self.roles_at(claims, claim.pointer()));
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
}

pub fn scopes(claims: &Claims) -> Vec<String> {
    let mut granted = claims.texts("/scope");
    if granted.is_empty() {
        granted = claims.texts("/scp");
    }
    granted.iter().flat_map(|scopes| scopes.split(' ')).map(String::from).collect()
}
