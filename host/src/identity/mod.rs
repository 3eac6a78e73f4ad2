//! Who a caller is: issuers, their keys, and the tokens they sign.

pub(crate) mod api_keys;
mod binding;
mod claims;
mod client_auth;
pub(crate) mod credentials;
mod introspection;
mod issuer;
pub(crate) mod issuers;
mod jwks;
mod key;
mod key_set;
pub(crate) mod login;
mod pem;
mod provider;
mod refresh;
mod revocation;
mod rules;
mod sign;
#[cfg(test)]
mod tests;
mod token;
mod token_credential;

pub(crate) use self::claims::Claims;
pub(crate) use self::issuer::{Check, Issuer, Rejection};
pub(crate) use self::revocation::copy_logouts;
pub(crate) use self::sign::sign;
pub(crate) use self::token_credential::TokenCredential;
