//! The filters that change a request's path, query or destination.

use toml::{Table, Value};

use crate::import::spring::definition::Definition;
use crate::import::spring::java_regex;
use crate::import::spring::output::{TableExt, table};
use crate::import::spring::remark::Translated;
use crate::import::spring::text::Text;

pub(super) fn strip_prefix(it: &mut Definition<'_>) -> Translated<Option<Table>> {
    it.in_order(&["parts"]);
    let parts = it.optional("parts").map_or(Ok(1.into()), |parts| parts.number())?;
    Ok((parts != Value::from(0)).then(|| table!("use" => "strip-prefix", "parts" => parts)))
}

pub(super) fn rewrite(it: &mut Definition<'_>, key: &str) -> Translated<Table> {
    it.in_order(&[key]);
    Ok(table!("use" => "rewrite-path", key => it.required(key)?.like("/sample")))
}

pub(super) fn rewrite_by_regex(it: &mut Definition<'_>) -> Translated<Vec<Table>> {
    it.in_order(&["regexp", "replacement"]);
    let regex = java_regex::regex(&it.required("regexp")?)?;
    let replacement = java_regex::replacement(&it.required("replacement")?, &regex)?;
    let entry = |regex: &str, replacement: &str| table!("use" => "rewrite-path", "regex" => regex, "replacement" => replacement);
    let mut entries = vec![entry(regex.as_str(), &replacement)];
    // Spring merges the slashes that come together.
    entries.extend(may_double_a_slash(regex.as_str(), &replacement).then(|| entry("//+", "/")));
    Ok(entries)
}

/// Whether a slash of the replacement, other than the path's first, may come before one of the path.
fn may_double_a_slash(regex: &str, replacement: &str) -> bool {
    let takes_its_slash = |before: &str| before.ends_with('/') || before.ends_with("/?");
    let leaves_a_rest =
        !takes_its_slash(regex) && !regex.trim_end_matches(')').ends_with(['*', '+', '$']);
    let groups_follow_slashes = regex.split('(').rev().skip(1).all(takes_its_slash);
    (replacement.ends_with('/') && leaves_a_rest && replacement != "/")
        || (replacement.get(1..).is_some_and(|rest| rest.contains("/$")) && !groups_follow_slashes)
}

pub(super) fn add_parameter(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name", "value"]);
    let parameter = table!(it.required("name")?.fixed()? => it.required("value")?);
    Ok(table!("use" => "query", "add" => parameter))
}

/// Decoded, since the gateway escapes them.
fn parameters(query: &str) -> Table {
    let mut parameters = Table::new();
    for (name, value) in form_urlencoded::parse(query.as_bytes()) {
        parameters.append_to(&name, &value);
    }
    parameters
}

pub(super) fn remove_parameter(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name"]);
    Ok(table!("use" => "query", "remove" => it.required("name")?))
}

pub(super) fn rewrite_parameter(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name", "replacement"]);
    let name = it.required("name")?.fixed()?;
    let value = it.required("replacement")?.replace('{', "{{").replace('}', "}}");
    Ok(table!("use" => "query", "set" => table!(&name => value), "when" => table!("query" => name)))
}

/// The origin, and the entries that give a request the template's path and query.
pub(super) fn set_uri<'a>(it: &mut Definition<'a>) -> Translated<(Text<'a>, Vec<Table>)> {
    it.in_order(&["template"]);
    let template = it.required("template")?;
    let (address, query) = template.split_once('?').unwrap_or((&template, ""));
    let (scheme, rest) = address.split_once("://").ok_or_else(|| it.refuse("expected a URL"))?;
    let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
    if authority.contains('{') {
        return Err(it.refuse("no client may name the upstream; write a route for each host"));
    }
    let mut query_entry = table!("use" => "query", "keep" => Vec::<Value>::new());
    query_entry.set_some("add", Some(parameters(query)).filter(|it| !it.is_empty()));
    let path_entry = table!("use" => "rewrite-path", "template" => format!("/{path}"));
    Ok((template.with(format!("{scheme}://{authority}")), vec![path_entry, query_entry]))
}

pub(super) fn redirect(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["status", "url", "includeRequestParams"]);
    let to = it.required("url")?.like("/sample");
    let mut redirect = table!("to" => to, "status" => it.required("status")?.status()?);
    let keeps_query = it.optional("includeRequestParams").map(|flag| flag.flag()).transpose()?;
    redirect.set_some("keep-query", keeps_query.filter(|keeps| *keeps));
    Ok(redirect)
}
