//! Values for the variables and secret files that only production has, for `test` and `diff`.

use crate::config::environment;
use crate::runtime::hash::Hash;

/// A variable's value in the environment, or else one that fits its name. A name always gets the same.
pub(super) fn environment_or_stand_in(asked: &str) -> Option<String> {
    let Some(reference) = asked.strip_prefix("${") else { return environment(asked) };
    let (name, hash) = (reference.trim_end_matches('}').to_ascii_uppercase(), Hash::of(reference));
    let host = format!("h{}.invalid", &hash.to_string()[..8]);
    Some(match name.rsplit(|it: char| !it.is_ascii_alphanumeric()).next().unwrap_or_default() {
        "PORT" => (1024 + u16::from_be_bytes([hash.0[0], hash.0[1]]) / 2).to_string(),
        "URL" | "URI" | "ENDPOINT" | "ORIGIN" => format!("http://{host}"),
        "HOST" | "DOMAIN" => host,
        _ => hash.to_string(),
    })
}
