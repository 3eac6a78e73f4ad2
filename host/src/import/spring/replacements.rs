//! What may take the place of each of the project's own filters: a plugin that is yet to be written,
//! or for a check of tokens, `keycloak-jwt`.

use std::path::{Path, PathBuf};

use super::definition::Definition;
use super::java::custom::{CustomFilter, Reach};
use super::names::Names;
use super::output::{Entry, Section, TableExt, table};
use super::setting::Setting;

/// The keys of a filter entry that are the gateway's.
const RESERVED: [&str; 8] =
    ["use", "chain", "id", "enabled", "when", "unless", "on-error", "gateway"];
const LONGEST_STEM: usize = 28;

pub(super) struct Replacement<'a> {
    pub(super) filter: &'a CustomFilter,
    /// The name of the issuer whose tokens it checks.
    pub(super) issuer: Option<String>,
    scaffold: Option<Scaffold>,
}

/// A plugin's project to write.
#[derive(Clone)]
pub(crate) struct Scaffold {
    pub(crate) name: String,
    pub(crate) folder: PathBuf,
    /// The Java code that it is to replace, and where that is.
    pub(crate) original: String,
    /// Each by its key in gateway.toml, with its type in Java.
    pub(crate) settings: Vec<(String, String)>,
}

pub(super) struct Replacements<'a>(Vec<Replacement<'a>>);

impl<'a> Replacements<'a> {
    /// Adds the tables that they need.
    pub(super) fn new(
        filters: &'a [CustomFilter],
        scaffold_in: Option<&Path>,
        root: Setting<'_>,
        tables: &mut Vec<Section>,
    ) -> Self {
        let (mut all, mut names) = (Vec::<Replacement<'_>>::new(), Names::default());
        for filter in filters {
            let source = root.on(&filter.place);
            let earlier = all
                .iter()
                .find(|it| it.filter.secret == filter.secret)
                .and_then(|it| it.issuer.clone());
            let issuer = filter.secret.as_ref().map(|secret| {
                earlier.unwrap_or_else(|| {
                    let name = names.take("shared-secret", 2);
                    let mut section = Section::new(format!("[issuers.{name}]"), source);
                    let text = secret
                        .text
                        .clone()
                        .unwrap_or_else(|| source.variable("JWT_SECRET", "").value);
                    section.set("secret", text, source);
                    section.set_some(
                        "secret-encoding",
                        secret.is_base64.then_some("base64"),
                        source,
                    );
                    tables.push(Section { is_commented_out: true, ..section });
                    name
                })
            });
            let scaffold = scaffold_in.map(|parent| {
                let name = names.take(&plugin_name(&filter.label), 2);
                let folder = parent.join(&name);
                let mut section = Section::new(format!("[plugins.{name}]"), source);
                section.set(
                    "path",
                    folder.join("plugin.wasm").to_string_lossy().into_owned(),
                    source,
                );
                tables.push(Section { is_commented_out: true, is_scaffold: true, ..section });
                let settings =
                    filter.settings.iter().map(|it| (key_for(&it.name), it.type_name.clone()));
                let original = format!("{} ({})", filter.label, filter.place);
                Scaffold { name, folder, original, settings: settings.collect() }
            });
            all.push(Replacement { filter, issuer, scaffold });
        }
        Self(all)
    }

    pub(super) fn global(&self) -> impl Iterator<Item = &Replacement<'a>> {
        self.0.iter().filter(|it| it.filter.reach == Reach::Everything)
    }

    pub(super) fn named(&self, name: &str) -> Option<&Replacement<'a>> {
        self.0.iter().find(|it| match &it.filter.reach {
            Reach::Named(own) => own == name,
            Reach::Everything => it.filter.label == name,
        })
    }

    pub(super) fn scaffolds(&self) -> Vec<Scaffold> {
        self.0.iter().filter_map(|it| it.scaffold.clone()).collect()
    }
}

impl Replacement<'_> {
    /// The first says what is left to do. `usage` has the arguments that a route gives the filter.
    pub(super) fn entries(
        &self,
        mut usage: Option<&mut Definition<'_>>,
        source: Setting<'_>,
    ) -> Vec<Entry> {
        let CustomFilter { label, place, shortcut, settings, .. } = self.filter;
        let fix = match (&self.issuer, &self.scaffold) {
            (Some(issuer), _) => format!(
                "it checks a token, so uncomment [issuers.{issuer}] and keycloak-jwt, and add the \
                 paths, roles and headers that it has"
            ),
            (None, Some(scaffold)) => format!("write it in {}", scaffold.folder.display()),
            (None, None) => "write it as a plugin, which --scaffold starts".into(),
        };
        source
            .reader
            .remark(place.todo(format!("{label} is code that the gateway cannot run; {fix}")));
        let mut entries = vec![Entry::new("", None, source)];
        let off = |table| Entry { is_commented_out: true, ..Entry::filter(table, source) };
        entries.extend(
            self.issuer.as_deref().map(|it| off(table!("use" => "keycloak-jwt", "issuer" => it))),
        );
        if let Some(scaffold) = &self.scaffold {
            let mut entry = table!("use" => scaffold.name.as_str());
            if let Some(usage) = &mut usage {
                usage.in_order(&Vec::from_iter(shortcut.iter().map(String::as_str)));
            }
            for setting in settings {
                let given = usage.iter().flat_map(|it| it.all(&setting.name)).map(|it| it.value);
                let values = Vec::from_iter(given.chain(setting.value.clone()));
                let is_list = is_list(&setting.type_name);
                let items = values.iter().flat_map(|it| it.split(if is_list { ',' } else { '\0' }));
                let key = key_for(&setting.name);
                items.for_each(|item| entry.append_to(&key, item.trim()));
            }
            entries.push(Entry { is_scaffold: true, ..off(entry) });
        }
        entries
    }
}

pub(crate) fn is_list(java_type: &str) -> bool {
    ["List", "Set", "Collection"].contains(&java_type) || java_type.ends_with("[]")
}

fn kebab_case(name: &str) -> String {
    let (mut made, mut follows_lower_case) = (String::new(), false);
    for c in name.chars() {
        if (c.is_ascii_uppercase() && follows_lower_case) || !c.is_ascii_alphanumeric() {
            made.push('-');
        }
        made.extend(c.is_ascii_alphanumeric().then(|| c.to_ascii_lowercase()));
        follows_lower_case = c.is_ascii_lowercase() || c.is_ascii_digit();
    }
    let made = Vec::from_iter(made.split('-').filter(|word| !word.is_empty())).join("-");
    if made.starts_with(|c: char| c.is_ascii_alphabetic()) { made } else { format!("own{made}") }
}

/// No bundled filter's name ends in `-filter` but `ip-filter`.
fn plugin_name(label: &str) -> String {
    let own = label.rsplit('.').next().unwrap_or(label).replace("GatewayFilterFactory", "");
    let mut stem = kebab_case(&own.replace("Filter", ""));
    stem.truncate(LONGEST_STEM);
    format!("{}-filter", if stem == "ip" { "own-ip" } else { stem.trim_end_matches('-') })
}

fn key_for(field: &str) -> String {
    let key = kebab_case(field);
    if RESERVED.contains(&key.as_str()) { format!("own-{key}") } else { key }
}
