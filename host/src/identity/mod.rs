//! Who a caller is: issuers, their keys, and the tokens they sign.

mod claims;
mod fetch;
mod issuer;
mod jwks;
mod key;
mod key_set;
mod pem;
mod refresh;
mod sign;
#[cfg(test)]
mod tests;
mod token;

pub(crate) use self::claims::Claims;
pub(crate) use self::issuer::{Issuer, Rejection};
pub(crate) use self::sign::sign;
