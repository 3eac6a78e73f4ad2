//! The gateway's rules for paths.

use http::uri::PathAndQuery;

use super::invalid;
use crate::Result;

pub(super) fn split(target: &str) -> (&str, Option<&str>) {
    target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)))
}

pub(super) fn join(path: &str, query: Option<&str>) -> String {
    query.map_or_else(|| path.to_owned(), |query| format!("{path}?{query}"))
}

pub(super) fn check_query(query: Option<&str>) -> Result<()> {
    let target = join("/", query);
    if target.contains('#') || target.parse::<PathAndQuery>().is_err() {
        return Err(invalid("a query is percent-encoded and holds no `#`"));
    }
    Ok(())
}

/// For a path that a filter gives.
pub(super) fn check(path: &str) -> Result<()> {
    if resolve(path)? != path {
        return Err(invalid("the path has a `.` or `..` segment"));
    }
    Ok(())
}

/// The path as it is forwarded: dot segments resolved, the rest untouched.
pub(super) fn resolve(path: &str) -> Result<String> {
    let is_well_formed = !path.contains(['?', '#']) && path.parse::<PathAndQuery>().is_ok();
    let Some(rest) = path.strip_prefix('/').filter(|_| is_well_formed) else {
        return Err(invalid("a path starts with `/`, is percent-encoded and holds no `?` or `#`"));
    };
    let ambiguous = || invalid("backends disagree on where this path leads");
    let mut kept = Vec::new();
    let mut ends_in_dots = false;
    for segment in rest.split('/') {
        let plain = segment.to_ascii_lowercase().replace("%2e", ".");
        ends_in_dots = plain == "." || plain == "..";
        if plain == ".." {
            if kept.pop() == Some("") {
                return Err(ambiguous());
            }
        } else if climbs_for_some(&plain) {
            return Err(ambiguous());
        } else if plain != "." {
            kept.push(segment);
        }
    }
    if ends_in_dots {
        kept.push("");
    }
    Ok(format!("/{}", kept.join("/")))
}

fn climbs_for_some(segment: &str) -> bool {
    let split = segment.replace("%2f", "\\").replace("%5c", "\\");
    split.split('\\').any(|part| part.split(';').next() == Some(".."))
}

/// A resolved path as routes see it.
pub(super) fn normalize(path: &str) -> String {
    let mut normalized = String::new();
    for segment in path.split('/').skip(1) {
        if !normalized.ends_with('/') {
            normalized.push('/');
        }
        push_decoded(&mut normalized, segment.split(';').next().unwrap_or_default());
    }
    normalized
}

fn push_decoded(out: &mut String, segment: &str) {
    let mut parts = segment.split('%');
    out.extend(parts.next());
    for part in parts {
        let Some((hex, rest)) = part.split_at_checked(2) else {
            out.extend(["%", part]);
            continue;
        };
        match u8::from_str_radix(hex, 16) {
            Ok(byte) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                out.push(byte.into());
            }
            _ => out.extend(["%", hex]),
        }
        out.push_str(rest);
    }
}
