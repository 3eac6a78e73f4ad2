//! Lists what differs between two outlines.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use serde::Serialize;

use super::{Filter, Outline, Outlined, Plugin, Route, guards};
use crate::config::{Grant, Location};
use crate::runtime::hash::Hash;
use crate::sandbox::bundled;

#[derive(Serialize)]
pub(crate) struct Change {
    pub(crate) kind: &'static str,
    /// Such as "route `orders`".
    pub(crate) subject: String,
    pub(crate) detail: String,
    /// Whether it may let someone in, or let a plugin do more.
    pub(crate) needs_review: bool,
}

impl Change {
    pub(super) fn new(kind: &'static str, subject: &str, detail: impl Into<String>) -> Self {
        let needs_review = matches!(
            kind,
            "guard-lost" | "guard-changed" | "grant-gained" | "route-hidden" | "trust-changed"
        );
        Self { kind, subject: subject.into(), detail: detail.into(), needs_review }
    }

    /// A name or a sample's path may have come from a variable of either document.
    pub(crate) fn redact(&mut self, documents: &[&Location]) {
        for document in documents {
            (self.subject, self.detail) =
                (document.redact(&self.subject), document.redact(&self.detail));
        }
    }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}: {}", if self.needs_review { "! " } else { "" }, self.subject, self.detail)
    }
}

/// Those that need a review come first.
pub(crate) fn changes(old: Outlined, new: Outlined) -> Vec<Change> {
    let mut found = Vec::new();
    if of_routes(old.0, new.0, &mut found) {
        found.extend(guards::lost_by_routing(old, new));
    }
    of_filters(
        "requests that no declared route takes",
        &old.0.defaults,
        &new.0.defaults,
        &mut found,
    );
    for name in BTreeSet::from_iter(old.0.plugins.keys().chain(new.0.plugins.keys())) {
        of_plugin(name, [old.0, new.0].map(|it| it.plugins.get(name)), &mut found);
    }
    for key in old.0.settings.differing(&new.0.settings) {
        let is_about_trust = [
            "issuers.",
            "cors.",
            "admin",
            "listeners",
            "server.trusted-proxies",
            "server.reserved-headers",
        ]
        .iter()
        .any(|it| key.starts_with(it))
            || key.ends_with(".routes");
        found.push(Change::new(
            if is_about_trust { "trust-changed" } else { "setting-changed" },
            key,
            "changed",
        ));
    }
    found.sort_by_key(|change| !change.needs_review);
    found
}

/// Tells whether a request may now take another route.
fn of_routes(old: &Outline, new: &Outline, found: &mut Vec<Change>) -> bool {
    let subject = |route: &Route| format!("route `{}`", route.id);
    let mut earlier: HashMap<&str, _> =
        old.routes.iter().enumerate().map(|(index, it)| (&*it.id, (index, it))).collect();
    let (mut reroutes, mut last_index) = (false, None);
    for route in &new.routes {
        let before = earlier.remove(&*route.id);
        if let Some(why) =
            route.hidden.as_ref().filter(|_| before.is_none_or(|(_, it)| it.hidden.is_none()))
        {
            found.push(Change::new(
                "route-hidden",
                &subject(route),
                format!("can never match now, since {why}"),
            ));
        }
        let Some((index, before)) = before else {
            let guards = guards::names(&route.filters);
            let guards = if guards.is_empty() { "no guard".into() } else { guards.join(", ") };
            found.push(Change::new(
                "route-added",
                &subject(route),
                format!("added, with {guards}"),
            ));
            reroutes = true;
            continue;
        };
        if let Some((_, above)) =
            last_index.replace((index, route)).filter(|(last, _)| *last > index)
        {
            found.push(Change::new(
                "route-moved",
                &subject(route),
                format!("now comes after `{}`", above.id),
            ));
            reroutes = true;
        }
        let keys = before.keys.differing(&route.keys);
        if !keys.is_empty() {
            reroutes |= keys.iter().any(|key| ["match", "upstream", "respond"].contains(key));
            found.push(Change::new(
                "route-changed",
                &subject(route),
                format!("{} changed", quoted(&keys)),
            ));
        }
        of_filters(&subject(route), &before.filters, &route.filters, found);
    }
    let removed = old.routes.iter().filter(|route| earlier.contains_key(&*route.id));
    found.extend(removed.map(|route| Change::new("route-removed", &subject(route), "removed")));
    reroutes || !earlier.is_empty() || old.has_service_routes != new.has_service_routes
}

fn of_filters(subject: &str, old: &[Filter], new: &[Filter], found: &mut Vec<Change>) {
    let mut partners: Vec<Option<usize>> = vec![None; old.len()];
    // Entries that are alike are paired first, so that of two with one name the right one is named.
    for must_be_equal in [true, false] {
        for (index, before) in old.iter().enumerate() {
            let fits = |at: &usize| {
                let after = &new[*at];
                let is_equal = before.entry.settings == after.entry.settings
                    && before.conditions == after.conditions;
                before.entry.name == after.entry.name
                    && (is_equal || !must_be_equal)
                    && !partners.contains(&Some(*at))
            };
            partners[index] = partners[index].or_else(|| (0..new.len()).find(fits));
        }
    }
    let mut note = |filter: &Filter, [of_guard, of_other]: [&'static str; 2], what: &str| {
        let (kind, word) =
            if filter.entry.may_protect { (of_guard, "guard") } else { (of_other, "filter") };
        found.push(Change::new(kind, subject, format!("{word} `{}` {what}", filter.entry.id)));
    };
    for (before, partner) in old.iter().zip(&partners) {
        let Some(after) = partner.map(|at| &new[at]) else {
            note(before, ["guard-lost", "filter-removed"], "is gone");
            continue;
        };
        let keys = before.entry.settings.differing(&after.entry.settings);
        if !keys.is_empty() {
            note(
                after,
                ["guard-changed", "filter-changed"],
                &format!("has another {}", quoted(&keys)),
            );
        }
        if after.conditions.iter().any(|it| !before.conditions.contains(it)) {
            note(
                after,
                ["guard-lost", "filter-changed"],
                "has a new `when` or `unless`, so it may not run where it did",
            );
        } else if after.conditions.len() != before.conditions.len() {
            note(after, ["filter-changed"; 2], "has lost a `when` or `unless`");
        }
        match (before.entry.is_optional, after.entry.is_optional) {
            (false, true) => {
                note(after, ["guard-lost", "filter-changed"], "lets requests pass when it fails")
            }
            (true, false) => note(after, ["filter-changed"; 2], "fails requests when it fails"),
            _ => {}
        }
    }
    for (_, added) in new.iter().enumerate().filter(|(at, _)| !partners.contains(&Some(*at))) {
        note(added, ["filter-added"; 2], "is added");
    }
    if !partners.iter().flatten().is_sorted() {
        found.push(Change::new("guard-changed", subject, "its filters are in another order"));
    }
}

fn of_plugin(name: &str, [old, new]: [Option<&Plugin>; 2], found: &mut Vec<Change>) {
    let subject = format!("plugin `{name}`");
    let undeclared = Plugin {
        grants: bundled::named(name).map(|it| it.grants()).unwrap_or_default(),
        ..Plugin::default()
    };
    let (old, new) = (old.unwrap_or(&undeclared), new.unwrap_or(&undeclared));
    for (version, (before, after)) in
        ["SHA-256", "candidate's SHA-256"].into_iter().zip(old.hashes.iter().zip(&new.hashes))
    {
        let shown = |hash: &Option<Option<Hash>>| match hash {
            Some(Some(hash)) => hash.to_string(),
            Some(None) => "unknown (its file cannot be read)".into(),
            None => "none".into(),
        };
        if before != after {
            found.push(Change::new(
                "plugin-changed",
                &subject,
                format!("{version} was {}, and is {}", shown(before), shown(after)),
            ));
        }
    }
    for (kind, word, ours, theirs) in
        [("grant-gained", "gains", new, old), ("grant-lost", "loses", old, new)]
    {
        let extra = grants_beyond(ours, theirs);
        if !extra.is_empty() {
            found.push(Change::new(kind, &subject, format!("{word} {}", extra.join(", "))));
        }
    }
}

fn grants_beyond(ours: &Plugin, theirs: &Plugin) -> Vec<String> {
    let lists = |it: &Plugin| {
        let grants = it.grants.clone();
        [
            ("upstream", grants.upstreams),
            ("issuer", grants.issuers),
            ("read of store", grants.read),
            ("write to store", grants.write),
            ("file", Grant::Only(it.files.clone())),
        ]
    };
    let beyond = |((what, ours), (_, theirs)): ((&str, Grant), (&str, Grant))| match ours {
        Grant::All if theirs != Grant::All => vec![format!("{what} `*`")],
        Grant::All => Vec::new(),
        Grant::Only(names) => names
            .iter()
            .filter(|it| !theirs.allows(it))
            .map(|it| format!("{what} `{it}`"))
            .collect(),
    };
    let identity =
        (ours.grants.identity && !theirs.grants.identity).then(|| "the identity grant".into());
    lists(ours).into_iter().zip(lists(theirs)).flat_map(beyond).chain(identity).collect()
}

fn quoted(keys: &[&str]) -> String {
    Vec::from_iter(keys.iter().map(|key| format!("`{key}`"))).join(", ")
}
