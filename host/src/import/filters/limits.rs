//! The filters that refuse requests for their size or their number.

use toml::{Table, Value};

use crate::import::definition::Definition;
use crate::import::output::{TableExt, table};
use crate::import::remark::Translated;
use crate::import::security::Security;
use crate::import::source::tree::relaxed;

pub(super) fn size(it: &mut Definition<'_>, key: &str, default: &str) -> Translated<Table> {
    it.in_order(&["maxSize"]);
    let size = it.optional("maxSize").map_or(Ok(default.into()), |size| size.size())?;
    Ok(table!("use" => "request-size", key => size))
}

pub(super) fn rate(it: &Definition<'_>, security: &Security) -> Translated<Table> {
    let limiter = it.optional("rate-limiter");
    if limiter.is_some_and(|bean| !bean.contains("@redisRateLimiter}")) {
        return Err(it.refuse("its rate-limiter is Java code; write a rate-limit entry here"));
    }
    let number =
        |key: &str| it.optional(&format!("redis-rate-limiter.{key}")).map(|it| it.number());
    let no_rate = "its rate is set in Java, or not by redis-rate-limiter; write a rate-limit entry";
    let rate = number("replenishRate").ok_or_else(|| it.refuse(no_rate))??;
    let rate = rate.as_str().map_or_else(|| rate.to_string(), String::from);
    let mut entry = table!("use" => "rate-limit", "rate" => format!("{rate}/s"));
    entry.set("burst", number("burstCapacity").unwrap_or(Ok(1.into()))?);
    entry.set_some(
        "cost",
        number("requestedTokens").transpose()?.filter(|it| *it != Value::from(1)),
    );
    entry.set("key", key(it, security));
    if let Some(status) = it.optional("statusCode")
        && status.status()? != Value::from(429)
    {
        it.todo("a refusal is always 429");
    }
    Ok(entry)
}

/// The bean is Java code, so this can only go by its name.
fn key(it: &Definition<'_>, security: &Security) -> &'static str {
    let keys = "rate-limit's `key` may be subject, consumer, ip, header:NAME or route";
    let Some(resolver) = it.optional("key-resolver") else {
        if security.knows_users() {
            it.note("callers are told apart by subject, as in Spring without a KeyResolver bean");
            return "subject";
        }
        it.todo(format!("the key comes from a KeyResolver bean, and \"ip\" is a guess; {keys}"));
        return "ip";
    };
    let bean = resolver.shown();
    let bean = bean.trim().trim_start_matches("#{@").trim_end_matches('}');
    let names_users = ["user", "principal", "jwt"].iter().any(|word| relaxed(bean).contains(word));
    let key = if names_users && security.knows_users() { "subject" } else { "ip" };
    resolver
        .todo(format!("the key resolver {bean} is Java code, and \"{key}\" is a guess; {keys}"));
    key
}
