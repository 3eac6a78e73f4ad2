//! The filters that edit headers.

use toml::{Table, Value};

use crate::import::spring::definition::Definition;
use crate::import::spring::output::{TableExt, one_or_list, table};
use crate::import::spring::remark::Translated;
use crate::import::spring::setting::Setting;
use crate::import::spring::text::Text;
use crate::import::spring::{GATEWAY, java_regex};

const REQUEST: &str = "request-headers";
const RESPONSE: &str = "response-headers";

/// These never pass the gateway, and no filter may name them.
const NEVER_FORWARDED: [&str; 7] = [
    "connection",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "expect",
];

/// Each with the property that changes its value, and Spring's default.
const SECURE_HEADERS: [(&str, &str, &str); 8] = [
    ("X-Xss-Protection", "xss-protection-header", "1 ; mode=block"),
    ("Strict-Transport-Security", "strict-transport-security", "max-age=631138519"),
    ("X-Frame-Options", "frame-options", "DENY"),
    ("X-Content-Type-Options", "content-type-options", "nosniff"),
    ("Referrer-Policy", "referrer-policy", "no-referrer"),
    (
        "Content-Security-Policy",
        "content-security-policy",
        "default-src 'self' https:; font-src 'self' https: data:; img-src 'self' https: data:; \
         object-src 'none'; script-src https:; style-src 'self' https: 'unsafe-inline'",
    ),
    ("X-Download-Options", "download-options", "noopen"),
    ("X-Permitted-Cross-Domain-Policies", "permitted-cross-domain-policies", "none"),
];

/// What Spring's Permissions-Policy turns off, if it is enabled without a value.
const PERMISSIONS: &str = "accelerometer ambient-light-sensor autoplay battery camera \
    cross-origin-isolated display-capture document-domain encrypted-media \
    execution-while-not-rendered execution-while-out-of-viewport fullscreen geolocation gyroscope \
    keyboard-map magnetometer microphone midi navigation-override payment picture-in-picture \
    publickey-credentials-get screen-wake-lock sync-xhr usb web-share xr-spatial-tracking";

/// `None` for a filter of another kind.
pub(super) fn translate(
    it: &mut Definition<'_>,
    preserves_host: bool,
    root: Setting<'_>,
) -> Option<Translated<Option<Table>>> {
    let entry = match it.name.as_str() {
        "RemoveRequestHeader" => return Some(remove(it, REQUEST)),
        "RemoveResponseHeader" => return Some(remove(it, RESPONSE)),
        "SetRequestHeader" => return Some(set_on_request(it, preserves_host)),
        "AddRequestHeader" => with_value(it, REQUEST, "add"),
        "SetResponseHeader" => with_value(it, RESPONSE, "set"),
        "AddResponseHeader" => add_to_response(it),
        "AddRequestHeadersIfNotPresent" => add_if_absent(it),
        "SetRequestHostHeader" => {
            it.in_order(&["host"]);
            it.required("host")
                .map(|host| table!("use" => REQUEST, "set" => table!("Host" => host)))
        }
        "MapRequestHeader" => copy(it),
        "RewriteResponseHeader" => replace(it),
        "DedupeResponseHeader" => dedupe(it),
        "RewriteLocationResponseHeader" => rewrite_location(it),
        "SecureHeaders" => Ok(secure(it, root.at(GATEWAY).at("filter.secure-headers"))),
        _ => return None,
    };
    Some(entry.map(Some))
}

fn with_value(it: &mut Definition<'_>, filter: &str, operation: &str) -> Translated<Table> {
    it.in_order(&["name", "value"]);
    // The MVC server's filters take `values`.
    let value = it
        .list("values")
        .map_or_else(|| it.required("value").map(Value::from), |all| Ok(one_or_list(all)))?;
    let header = table!(it.required("name")?.fixed()? => value);
    Ok(table!("use" => filter, operation => header))
}

fn set_on_request(it: &mut Definition<'_>, preserves_host: bool) -> Translated<Option<Table>> {
    let entry = with_value(it, REQUEST, "set")?;
    if !preserves_host && it.required("name")?.eq_ignore_ascii_case("host") {
        it.note("left out, since Spring sends a Host of its own without PreserveHostHeader");
        return Ok(None);
    }
    Ok(Some(entry))
}

fn remove(it: &mut Definition<'_>, filter: &str) -> Translated<Option<Table>> {
    it.in_order(&["name"]);
    let name = it.required("name")?;
    if NEVER_FORWARDED.contains(&name.to_lowercase().as_str()) {
        it.note("left out, since the gateway writes this header itself");
        return Ok(None);
    }
    Ok(Some(table!("use" => filter, "remove" => name)))
}

fn add_to_response(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name", "value", "override"]);
    let appends = it.optional("override").map_or(Ok(true), |flag| flag.flag())?;
    with_value(it, RESPONSE, if appends { "add" } else { "set-if-absent" })
}

fn add_if_absent(it: &Definition<'_>) -> Translated<Table> {
    let mut headers = Table::new();
    for pair in it.rest()?.iter().flat_map(|pairs| pairs.split_at_commas()) {
        let (name, value) =
            pair.split_once(':').ok_or_else(|| pair.refuse("expected Name:value"))?;
        headers.append_to(&pair.with(name.trim()).fixed()?, value.trim());
    }
    Ok(table!("use" => REQUEST, "set-if-absent" => headers))
}

fn copy(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["fromHeader", "toHeader"]);
    let copy = table!("from" => it.required("fromHeader")?, "to" => it.required("toHeader")?);
    Ok(table!("use" => REQUEST, "copy" => copy))
}

fn replace(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name", "regexp", "replacement"]);
    let regex = java_regex::regex(&it.required("regexp")?)?;
    let replacement = java_regex::replacement(&it.required("replacement")?, &regex)?;
    let replace = table!("name" => it.required("name")?, "regex" => regex.as_str(), "replacement" => replacement);
    Ok(table!("use" => RESPONSE, "replace" => replace))
}

fn dedupe(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["name", "strategy"]);
    let keep = match it.optional("strategy").map(|it| it.word()).transpose()?.as_deref() {
        None | Some("retainfirst") => "first",
        Some("retainlast") => "last",
        Some("retainunique") => "unique",
        Some(_) => return Err(it.refuse("expected RETAIN_FIRST, RETAIN_LAST or RETAIN_UNIQUE")),
    };
    let names = it.required("name")?.fixed()?;
    let names = names.split_whitespace().map(|name| (name.to_owned(), keep.into()));
    Ok(table!("use" => RESPONSE, "dedupe" => Table::from_iter(names)))
}

fn rewrite_location(it: &mut Definition<'_>) -> Translated<Table> {
    it.in_order(&["stripVersion", "locationHeaderName", "hostValue", "protocols"]);
    let mode = it.optional("stripVersion").or(it.optional("stripVersionMode"));
    let strip = match mode.map(|mode| mode.word()).transpose()?.as_deref() {
        None | Some("asinrequest") => "unless-requested",
        Some("neverstrip") => "never",
        Some("alwaysstrip") => "always",
        Some(_) => return Err(it.refuse("expected NEVER_STRIP, AS_IN_REQUEST or ALWAYS_STRIP")),
    };
    let mut entry = table!(
        "use" => "rewrite-location", "from" => "*", "keep-scheme" => true, "strip-version" => strip,
    );
    entry
        .set_some("header", it.optional("locationHeaderName").filter(|name| **name != *"Location"));
    entry.set_some("host", it.optional("hostValue"));
    Ok(entry)
}

fn secure(it: &Definition<'_>, properties: Setting<'_>) -> Table {
    let has_own =
        ["enable", "disable", "permissionsPolicy"].iter().any(|key| it.list(key).is_some());
    let [enabled, disabled] = ["enable", "disable"].map(|key| {
        let for_all = properties.at(key).list();
        if has_own { it.list(key).unwrap_or_default() } else { for_all }
    });
    let is_in =
        |list: &[Text<'_>], name: &str| list.iter().any(|listed| listed.eq_ignore_ascii_case(name));
    let permissions: Vec<String> = PERMISSIONS.split(' ').map(|it| format!("{it}=()")).collect();
    let permissions = permissions.join(", ");
    let opt_in = ("Permissions-Policy", "permissions-policy", permissions.as_str());
    let mut headers = Table::new();
    for (name, key, default) in SECURE_HEADERS.into_iter().chain([opt_in]) {
        let value = it.optional(key).or(properties.at(key).text());
        if !is_in(&disabled, name) && (name != opt_in.0 || is_in(&enabled, name)) {
            headers.set(name, value.map_or_else(|| Value::from(default), Value::from));
        }
    }
    table!("use" => RESPONSE, "set-if-absent" => headers)
}
