//! The code around tokens: decoders, converters of claims to authorities, and shared secrets.

use std::rc::Rc;

use super::Beans;
use super::value::{Call, Value};
use crate::import::spring::remark::{Place, Translated};
use crate::import::spring::source::tree::Node;

/// The calls that a converter may make if it only turns a claim's items into authorities.
const PLAIN_CONVERSION: &str = "+ == != ! && || ?: instanceof JwtAuthenticationConverter \
    ReactiveJwtAuthenticationConverter ReactiveJwtAuthenticationConverterAdapter \
    ReactiveJwtGrantedAuthoritiesConverterAdapter JwtGrantedAuthoritiesConverter \
    JwtAuthenticationToken SimpleGrantedAuthority ArrayList HashSet add addAll cast collect \
    collectList concat containsKey convert distinct empty flatMap forEach format formatted \
    fromIterable fromStream get getClaim getClaimAsMap getClaimAsString getClaimAsStringList \
    getClaims getOrDefault getSubject hasClaim isEmpty isNull just justOrEmpty map nonNull of \
    ofNullable orElse orElseGet setAuthoritiesClaimName setAuthorityPrefix \
    setJwtGrantedAuthoritiesConverter setPrincipalClaimName stream toList toSet toString \
    toUpperCase valueOf";
/// Claims that name the user, and so give no authority.
const NAMES: [&str; 4] = ["sub", "preferred_username", "email", "name"];
const TAKE_A_SECRET: [&str; 7] = [
    "setSigningKey",
    "verifyWith",
    "HMAC256",
    "HMAC384",
    "HMAC512",
    "MACVerifier",
    "withSecretKey",
];
const ROLE_CLAIMS: [&str; 4] = ["role", "roles", "authorities", "auth"];

/// How a token's claims become Spring's authorities.
#[derive(Clone, Default)]
pub(crate) struct Authorities {
    /// Each scope is one, with `SCOPE_` before it.
    pub(crate) has_scopes: bool,
    pub(crate) roles: Option<Roles>,
}

#[derive(Clone, Default)]
pub(crate) struct Roles {
    /// As keycloak-jwt's `roles-claim` and `client`.
    pub(crate) claim: String,
    pub(crate) client: Option<String>,
    /// What is put before each.
    pub(crate) prefix: String,
    pub(crate) is_upper_case: bool,
}

#[derive(Clone, PartialEq)]
pub(crate) struct SharedSecret {
    /// None if the code does not show it.
    pub(crate) text: Option<String>,
    pub(crate) is_base64: bool,
    pub(crate) roles_claim: Option<String>,
}

fn texts_in<'c>(call: &'c Call<'_>) -> impl Iterator<Item = &'c str> {
    call.arguments
        .iter()
        .filter_map(|it| if let Value::Text(text) = it { Some(text.as_str()) } else { None })
}

impl<'a> Beans<'a> {
    /// Goes by all the calls and texts in the converter, since they are written in many ways.
    pub(super) fn authorities(
        &self,
        converter: &Value<'a>,
        place: &Place,
    ) -> Translated<Authorities> {
        let calls = self.code.watch(|| self.code.explore(converter, &["convert"])).0;
        let refuse =
            |place: &Place| place.todo("this converter does more than take roles from a claim");
        let is_plain = |call: &&Rc<Call<'_>>| match call.name.as_str() {
            // An object of another library, which may do anything.
            "" => call.owner.is_empty() && !call.is_doubt.get(),
            name => PLAIN_CONVERSION.split(' ').any(|known| known == name),
        };
        calls
            .iter()
            .find(|call| !is_plain(call))
            .map_or(Ok(()), |call| Err(refuse(&call.place)))?;
        let (mut prefixes, mut claims) = (Vec::new(), Vec::new());
        for call in &calls {
            let texts = texts_in(call).filter(|text| !NAMES.contains(text));
            match call.name.as_str() {
                "+" | "concat" | "format" | "formatted" | "setAuthorityPrefix" => {
                    let is_first = matches!(call.first(), Value::Text(_));
                    prefixes
                        .extend(texts.map(|text| is_first.then(|| text.trim_end_matches("%s"))));
                }
                name if name.starts_with("get")
                    || ["hasClaim", "containsKey", "setAuthoritiesClaimName"].contains(&name) =>
                {
                    claims.extend(texts);
                }
                _ if texts.count() > 0 => return Err(refuse(&call.place)),
                _ => {}
            }
        }
        let count = |name: &str| calls.iter().filter(|call| call.name == name).count();
        let is_renamed = count("setAuthoritiesClaimName") + count("setAuthorityPrefix") > 0;
        let has_scopes =
            count("setJwtGrantedAuthoritiesConverter") + count("SimpleGrantedAuthority") == 0
                || (count("JwtGrantedAuthoritiesConverter") > 0 && !is_renamed);
        // Where several places make authorities, each must put the same before them.
        let makers = count("SimpleGrantedAuthority");
        let is_uniform = prefixes.is_empty() || prefixes.len() >= makers;
        prefixes.dedup();
        let prefix = match prefixes[..] {
            [] if is_renamed => "SCOPE_",
            [] => "",
            [Some(prefix)] if is_uniform => prefix,
            _ => return Err(refuse(place)),
        };
        let has = |name| claims.contains(&name);
        let mut others = claims.clone();
        others.retain(|claim| !["realm_access", "resource_access", "roles"].contains(claim));
        others.dedup();
        let (claim, client) =
            match (has("realm_access"), has("resource_access"), has("roles"), &others[..]) {
                (true, false, true, []) => ("realm_access.roles".into(), None),
                (true, true, true, [client]) => {
                    ("realm_access.roles".into(), Some((*client).into()))
                }
                (false, true, true, [client]) => (format!("/resource_access/{client}/roles"), None),
                (false, false, true, []) => ("/roles".into(), None),
                (false, false, false, [claim]) => (pointer(claim), None),
                (false, false, false, []) if is_renamed => ("/scope".into(), None),
                (false, false, false, []) if makers == 0 => {
                    return Ok(Authorities { has_scopes, roles: None });
                }
                _ => return Err(refuse(place)),
            };
        let roles =
            Roles { claim, client, prefix: prefix.into(), is_upper_case: count("toUpperCase") > 0 };
        Ok(Authorities { has_scopes, roles: Some(roles) })
    }

    /// Writes what the decoder checks into `jwt`, under the keys of Spring's properties.
    pub(super) fn decoder(
        &self,
        decoder: &Value<'a>,
        jwt: &mut Node,
        place: &Place,
    ) -> Translated<()> {
        let refuse =
            |place: &Place| place.todo("what this decoder asks of a token is not understood");
        let calls = self.code.log(decoder);
        calls.first().filter(|root| !root.name.is_empty()).ok_or_else(|| refuse(place))?;
        for call in calls {
            let validator = call.first().call().cloned().filter(|_| call.name == "setJwtValidator");
            let call = validator.unwrap_or(call);
            let key = match call.name.as_str() {
                "build" | "macAlgorithm" | "jwsAlgorithm" | "createDefault" => continue,
                "withJwkSetUri" | "NimbusReactiveJwtDecoder" => "jwk-set-uri",
                "fromIssuerLocation"
                | "fromOidcIssuerLocation"
                | "withIssuerLocation"
                | "createDefaultWithIssuer" => "issuer-uri",
                "withSecretKey" => {
                    let secret = self.secret_in(&call);
                    jwt.set("secret", secret.text.ok_or_else(|| refuse(&call.place))?, &call.place);
                    jwt.set(
                        "secret-encoding",
                        if secret.is_base64 { "base64" } else { "text" },
                        &call.place,
                    );
                    continue;
                }
                _ => return Err(refuse(&call.place)),
            };
            jwt.set(key, call.first().text().ok_or_else(|| refuse(&call.place))?, &call.place);
        }
        Ok(())
    }

    /// If the filter, or anything that it calls, verifies a token with a secret.
    pub(super) fn shared_secret(&self, filter: &Value<'a>) -> Option<SharedSecret> {
        let methods = ["filter", "apply", "doFilter", "doFilterInternal", "authenticate", "load"];
        let calls = self.code.watch(|| self.code.explore(filter, &methods)).0;
        let is_asymmetric = calls.iter().any(|call| call.name == "generatePublic");
        let check = calls
            .iter()
            .find(|call| TAKE_A_SECRET.contains(&call.name.as_str()) && !is_asymmetric)?;
        let claim =
            calls.iter().flat_map(|call| texts_in(call)).find(|text| ROLE_CLAIMS.contains(text));
        Some(SharedSecret { roles_claim: claim.map(String::from), ..self.secret_in(check) })
    }

    fn secret_in(&self, check: &Call<'a>) -> SharedSecret {
        // The JJWT library takes a bare text for Base64.
        let mut is_base64 =
            check.name == "setSigningKey" && matches!(check.first(), Value::Text(_));
        let mut value = check.first();
        while let Value::Call(call) = value {
            is_base64 |= call.name.to_lowercase().contains("decode");
            value = call.first();
        }
        SharedSecret { text: value.text(), is_base64, roles_claim: None }
    }
}

/// A claim's name as a JSON pointer, in which a dot is no separator.
pub(crate) fn pointer(claim: &str) -> String {
    format!("/{}", claim.replace('~', "~0").replace('/', "~1"))
}
