//! How settings name a claim.

use gatewright_sdk::{Error, Result};
use serde::Deserialize;

/// A claim's place in a token, as a JSON pointer.
#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Claim(String);

impl Claim {
    pub fn at<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let escape = |name: &str| format!("/{}", name.replace('~', "~0").replace('/', "~1"));
        Self(names.into_iter().map(escape).collect())
    }

    pub fn pointer(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Claim {
    type Error = Error;

    fn try_from(name: String) -> Result<Self> {
        if name.starts_with('/') {
            Ok(Self(name))
        } else if name.contains(':') {
            // The dots in `https://example.com/roles` lead nowhere.
            Ok(Self::at([name.as_str()]))
        } else if name.split('.').any(str::is_empty) {
            Err(r#"expected a claim, such as "email" or "realm_access.roles""#.into())
        } else {
            Ok(Self::at(name.split('.')))
        }
    }
}
