//! Which profiles are active, and which documents they admit.

use anyhow::{Result, ensure};

use super::tree::Node;

/// Each is looked for in every document.
const MAX_ACTIVE: usize = 100;
const MAX_NESTING: usize = 16;

/// Later ones win. `base` is what the documents without a condition set.
pub(super) fn active(asked: &[String], base: &[&Node]) -> Result<Vec<String>> {
    let last = |key: &str| base.iter().rev().find_map(|document| document.at(key)).map(words);
    let chosen = Some(asked.to_vec()).filter(|asked| !asked.is_empty());
    let chosen = chosen.or_else(|| last("spring.profiles.active")).unwrap_or_default();
    let mut waiting = [last("spring.profiles.include").unwrap_or_default(), chosen].concat();
    if waiting.is_empty() {
        waiting = last("spring.profiles.default").unwrap_or_else(|| vec!["default".into()]);
    }
    waiting.reverse();
    let mut active = Vec::new();
    while let Some(profile) = waiting.pop() {
        if !active.contains(&profile) {
            ensure!(
                active.len() < MAX_ACTIVE,
                "over {MAX_ACTIVE} profiles are active; choose fewer"
            );
            let group = last(&format!("spring.profiles.group[{profile}]"));
            waiting.extend(group.unwrap_or_default().into_iter().rev());
            active.push(profile);
        }
    }
    Ok(active)
}

/// `spring.profiles: NAME` is the spelling before Spring Boot 2.4.
pub(super) fn condition(document: &Node) -> Option<&Node> {
    let old = document.at("spring.profiles").filter(|it| it.value.is_some() || it.is_list());
    document.at("spring.config.activate.on-profile").or(old)
}

pub(super) fn admit(document: &Node, active: &[String]) -> Result<bool> {
    let Some(condition) = condition(document) else { return Ok(true) };
    let mut is_admitted = false;
    for expression in words(condition) {
        let cause = "cannot read the profile expression; write it like `a & (b | !c)`";
        is_admitted |= hold(&expression, active).ok_or_else(|| condition.place.error(cause))?;
    }
    Ok(is_admitted)
}

/// None if it is no expression.
pub(crate) fn hold(expression: &str, active: &[String]) -> Option<bool> {
    let spaced = ['(', ')', '!', '&', '|']
        .iter()
        .fold(expression.to_owned(), |text, sign| text.replace(*sign, &format!(" {sign} ")));
    holds(&mut spaced.split_whitespace(), active, 0)
}

/// Reads up to the end, or within parentheses up to the closing one.
fn holds<'a>(
    tokens: &mut impl Iterator<Item = &'a str>,
    active: &[String],
    depth: usize,
) -> Option<bool> {
    let (mut outcome, mut operator) = (false, "|");
    loop {
        let mut is_negated = false;
        let operand = loop {
            match tokens.next()? {
                "!" => is_negated = !is_negated,
                "(" if depth < MAX_NESTING => break holds(tokens, active, depth + 1)?,
                "(" | ")" | "&" | "|" => return None,
                name => break active.iter().any(|profile| profile == name),
            }
        } != is_negated;
        outcome = if operator == "&" { outcome && operand } else { outcome || operand };
        match tokens.next() {
            Some(next @ ("&" | "|")) => operator = next,
            Some(")") if depth > 0 => return Some(outcome),
            None if depth == 0 => return Some(outcome),
            _ => return None,
        }
    }
}

/// A placeholder counts as its default, since the environment is not read.
pub(super) fn words(node: &Node) -> Vec<String> {
    let values = node.value.iter().chain(node.children.iter().filter_map(|it| it.value.as_ref()));
    let values = values.map(|value| match value.trim().strip_prefix("${") {
        Some(inside) => inside.trim_end_matches('}').split_once(':').map_or("", |it| it.1),
        None => value,
    });
    let words = values.flat_map(|value| value.split(',')).map(str::trim);
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}
