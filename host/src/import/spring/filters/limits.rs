//! The filters that refuse requests for their size or their number.

use toml::{Table, Value};

use crate::import::spring::definition::Definition;
use crate::import::spring::output::{TableExt, as_name, one_or_list, table};
use crate::import::spring::remark::Translated;
use crate::import::spring::text::Text;
use crate::import::spring::{Context, GATEWAY};

pub(super) fn size(it: &mut Definition<'_>, key: &str, default: &str) -> Translated<Table> {
    it.in_order(&["maxSize"]);
    let size = it.optional("maxSize").map_or(Ok(default.into()), |size| size.size())?;
    Ok(table!("use" => "request-size", key => size))
}

/// The limiter, and before it the refusal of a request that has no key.
pub(super) fn rate(it: &Definition<'_>, context: Context<'_>) -> Translated<Vec<Table>> {
    let [rate, burst, cost] = tokens(it, context)?;
    let period = it.optional("period").map(|it| it.duration("ms")).transpose()?;
    let as_text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let rate = format!("{}/{}", as_text(&rate), period.as_ref().map_or("s".into(), as_text));
    let mut entry =
        table!("use" => "rate-limit", "rate" => rate.as_str(), "burst" => burst.clone());
    entry.set_some("cost", Some(cost).filter(|it| *it != Value::from(1)));
    let key = key(it, context)?;
    entry.set("key", one_or_list(key.clone()));
    // Until Gateway 4.2, and in Bucket4j, a bucket's name does not hold the route's.
    if context.project.is_before((3, 4)) || context.project.is_mvc() {
        entry.set(
            "bucket",
            as_name(&it.source.literal(&format!("{rate}-{}", as_text(&burst))).shown()),
        );
    }
    if let Some(status) = it.optional("statusCode")
        && status.status()? != Value::from(429)
    {
        it.note("a refusal is always 429");
    }
    let shared = context.root.at(GATEWAY).at("filter.request-rate-limiter");
    let denies = it.optional("denyEmptyKey").or(shared.at("deny-empty-key").text());
    let status = it.optional("emptyKeyStatus").or(shared.at("empty-key-status-code").text());
    let presence = |source: &String| match source.split_once(':') {
        Some((_, header)) => Some(table!("header" => header)),
        None => (source == "subject").then(|| table!("attribute" => "subject")),
    };
    // An address and a constant are always there.
    let Some(has_key) = key.iter().map(presence).collect::<Option<Vec<Table>>>() else {
        return Ok(vec![entry]);
    };
    if denies.map(|flag| flag.flag()).transpose()? == Some(false) {
        entry.set("when", one_or_list(has_key));
        return Ok(vec![entry]);
    }
    if key == ["subject"] && context.security.names_every_caller {
        return Ok(vec![entry]);
    }
    let status = status.map_or(Ok(403.into()), |status| status.status())?;
    Ok(vec![
        table!("use" => "respond", "status" => status, "unless" => one_or_list(has_key)),
        entry,
    ])
}

/// What a bucket gains in a period, what it holds, and what a request takes.
fn tokens(it: &Definition<'_>, context: Context<'_>) -> Translated<[Value; 3]> {
    let number = |key: &str| it.optional(key).map(|it| it.number()).transpose();
    if let Some(capacity) = number("capacity")? {
        return Ok([capacity.clone(), capacity, number("tokens")?.unwrap_or(1.into())]);
    }
    let limiters = &context.java.limiters;
    let bean = match it.optional("rate-limiter").map(|reference| bean_name(&reference)) {
        Some(name) if name != "redisRateLimiter" || limiters.rates.contains_key(&name) => {
            let unseen = "its rate-limiter is Java code; write a rate-limit entry here";
            Some(limiters.rates.get(&name).ok_or_else(|| it.refuse(unseen))?)
        }
        _ => limiters.default_rate.as_ref(),
    };
    let bean = bean.cloned().transpose()?.unwrap_or_default();
    let own = |key: &str| number(&format!("redis-rate-limiter.{key}"));
    let mut values = [own("replenishRate")?, own("burstCapacity")?, own("requestedTokens")?];
    if values[0].is_none() {
        for (value, text) in values.iter_mut().zip(&bean) {
            *value = Some(it.source.literal(text).number()?);
        }
    }
    let no_rate = "its rate is set in Java, or not by redis-rate-limiter; write a rate-limit entry";
    values[0].as_ref().ok_or_else(|| it.refuse(no_rate))?;
    Ok(values.map(|value| value.unwrap_or(1.into())))
}

fn key(it: &Definition<'_>, context: Context<'_>) -> Translated<Vec<String>> {
    const FIX: &str =
        "write a rate-limit entry, whose `key` may be subject, consumer, ip, header:NAME or route";
    let limiters = &context.java.limiters;
    let key = match it.optional("key-resolver").map(|reference| bean_name(&reference)) {
        Some(name) if name != "principalNameKeyResolver" => {
            let unseen = || Err(it.refuse(format!("the key resolver {name} was not seen")));
            limiters.keys.get(&name).cloned().unwrap_or_else(unseen)
        }
        Some(_) => Ok(vec!["subject".into()]),
        None => limiters.default_key.clone().unwrap_or_else(|| Ok(vec!["subject".into()])),
    };
    let mut key = key.map_err(|remark| remark.followed_by(&format!("; {FIX}")))?;
    key.retain(|source| source != "subject" || context.security.knows_users());
    let no_user =
        format!("its key is the principal or an unseen KeyResolver's, and nobody logs in; {FIX}");
    Some(key).filter(|key| !key.is_empty()).ok_or_else(|| it.refuse(no_user))
}

/// `#{@name}`
fn bean_name(reference: &Text<'_>) -> String {
    reference.shown().trim_matches(|c: char| "#{@}".contains(c) || c.is_whitespace()).into()
}
