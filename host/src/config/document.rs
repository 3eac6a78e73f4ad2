//! The whole file: its top-level tables, and the order in which they are checked.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

use super::admin::{self, Admin, AdminTable};
use super::central::Central;
use super::chains::{ChainTable, Chains};
use super::cors::CorsTable;
use super::discovery::Registries;
use super::include::{self, Documents, Include};
use super::issuer::IssuerTable;
use super::listener;
use super::names::Named;
use super::node::Node;
use super::outbox::Outbox;
use super::plan::{PlanTable, Plans};
use super::plugin::PluginTable;
use super::route::RouteTable;
use super::schema::Either;
use super::tracing::Tracing;
use super::upstream::{self, Upstreams};
use super::variables::Lookup;
use super::{
    ConfigError, Digests, ErrorPage, Errors, FilterEntry, Issuer, Listener, Located, Location, Log,
    Origin, Plugin, Redis, ResolvedFilter, Route, Server, Settings, Upstream, environment, file,
    recovery, route,
};

const VERSION: i64 = 1;

/// A checked gateway.toml. Lists are in the file's order.
pub(crate) struct Config {
    pub(crate) server: Server,
    pub(crate) log: Log,
    pub(crate) central: Central,
    /// Never empty.
    pub(crate) listeners: Vec<Listener>,
    pub(crate) admin: Option<Admin>,
    pub(crate) redis: Option<Redis>,
    pub(crate) tracing: Option<Located<Tracing>>,
    pub(crate) outbox: Outbox,
    pub(crate) discovery: Registries,
    /// The declared ones, then one for each URL that routes give.
    pub(crate) upstreams: Vec<Upstream>,
    /// `[defaults.upstream]`, for the services that have a route by being registered.
    pub(crate) default_upstream: Upstream,
    pub(crate) issuers: Vec<Issuer>,
    pub(crate) plugins: Vec<Plugin>,
    pub(crate) plans: Arc<Plans>,
    pub(crate) cors: Option<Settings>,
    pub(crate) error_pages: Vec<ErrorPage>,
    /// Every declared filter once, at its `index`, whether or not anything runs it.
    pub(crate) filters: Vec<Arc<FilterEntry>>,
    /// What a request that matches no route runs.
    pub(crate) default_filters: Vec<ResolvedFilter>,
    /// Disabled routes are among them.
    pub(crate) routes: Vec<Route>,
    /// Of all but the routes, the filters and what says which code a plugin is and what it may do.
    pub(crate) digests: Digests,
    /// The file as a whole. Its `redact` knows every variable.
    pub(crate) location: Location,
}

/// A configuration without the parts that have errors. Building it finds further ones.
pub(crate) struct Draft {
    pub(crate) config: Config,
    pub(crate) errors: Errors,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
pub(super) struct Document {
    /// The version of this file's format: 1.
    #[serde(rename = "version")]
    _version: i64,
    // Followed before the document is read.
    /// Files, patterns or URLs whose tables and routes join this file's. It must stand above the
    /// first table.
    #[serde(rename = "include")]
    #[schemars(with = "Vec<Either<String, Include>>")]
    _include: Vec<Node>,
    /// The process: workers, folders, limits and timeouts.
    server: Server,
    /// The log, which goes to stdout.
    log: Log,
    /// How the gateway learns that a configuration on a server has changed.
    central: Central,
    /// The addresses that clients connect to. At least one.
    listeners: Vec<Listener>,
    /// The admin listener: health, metrics, the API and the dashboard. Without this table there is
    /// none.
    admin: Option<Located<AdminTable>>,
    /// Makes several gateways act as one. Without it, buckets and stores are in memory.
    redis: Option<Redis>,
    /// Traces. The table alone passes ids on and logs them.
    tracing: Option<Located<Tracing>>,
    /// Requests that are kept on disk until they are delivered.
    outbox: Outbox,
    /// The registries that upstreams find their endpoints in.
    discovery: Registries,
    /// The services behind the gateway, by name.
    #[schemars(with = "Named<Upstream>")]
    upstreams: Named<Node>,
    /// Those whose tokens filters can verify, by name.
    issuers: Named<IssuerTable>,
    /// WebAssembly components, by the name that `use` gives. The bundled ones need no table.
    plugins: Named<PluginTable>,
    /// The rates and quotas that API keys can name, by name.
    plans: Named<PlanTable>,
    /// What all routes and all upstreams share.
    defaults: DefaultsTable,
    /// Lists of filters that `{ chain = NAME }` inserts, by name.
    chains: Named<ChainTable>,
    /// The CORS policy of every route that has no `cors` key.
    #[schemars(with = "CorsTable<String>")]
    cors: Option<Settings>,
    /// Pages for browsers, in place of the error answers of the gateway and its filters. The first
    /// that has the status is used.
    error_pages: Vec<ErrorPage>,
    /// The first route that matches takes the request.
    #[schemars(with = "Vec<RouteTable>")]
    routes: Vec<Node>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, rename_all = "kebab-case")]
struct DefaultsTable {
    /// These run first on every route, and for a request that matches none.
    #[schemars(with = "Vec<FilterEntry>")]
    filters: Vec<Node>,
    /// Fills in, key by key, what an upstream leaves out.
    #[schemars(with = "Upstream", transform = upstream::without_own_keys)]
    upstream: Option<Node>,
}

impl Config {
    /// For text that is at hand. `path` names it in errors and anchors its paths.
    pub(crate) fn parse(
        text: &str,
        path: &Path,
        variables: Lookup<'_>,
    ) -> Result<Self, ConfigError> {
        Draft::assemble(text, &path.into(), &Documents::new(), variables)?.finish()
    }

    /// From a table that was put together.
    pub(crate) fn from_table(table: &Settings) -> Result<Self, ConfigError> {
        let mut errors = Errors::default();
        let config = table.read::<Document>()?.check(table.location(), &mut errors)?;
        errors.finish(Some(config))
    }

    /// Where the gateway keeps what must outlive it.
    pub(crate) fn data_dir(&self) -> PathBuf {
        self.server.data_dir_for(&self.location)
    }
}

impl Draft {
    /// Fails only if there is nothing to go on with, as when the file is not TOML.
    pub(crate) fn load(path: &Path, variables: Lookup<'_>) -> Result<Self, ConfigError> {
        Self::assemble(&file::read_document(path)?, &path.into(), &Documents::new(), variables)
    }

    /// Like `load`, for the documents that were fetched from `origin`.
    pub(crate) fn from_documents(
        fetched: &Documents,
        origin: &Origin,
    ) -> Result<Self, ConfigError> {
        Self::assemble(main_text(fetched, origin), origin, fetched, &environment)
    }

    pub(crate) fn finish(self) -> Result<Config, ConfigError> {
        self.errors.finish(Some(self.config))
    }

    fn assemble(
        text: &str,
        origin: &Origin,
        fetched: &Documents,
        variables: Lookup<'_>,
    ) -> Result<Self, ConfigError> {
        Self::assemble_edited(text, origin, fetched, variables, |root| root)
    }

    /// `edit` is given the document with all that it includes.
    pub(super) fn assemble_edited(
        text: &str,
        origin: &Origin,
        fetched: &Documents,
        variables: Lookup<'_>,
        edit: impl FnOnce(Node) -> Node,
    ) -> Result<Self, ConfigError> {
        let mut errors = Errors::default();
        let root = Node::parse(text, origin, variables, &mut errors)?;
        if root.is_empty_table() {
            let error = ConfigError::in_file(origin.name(), "the configuration is empty");
            return Err(error
                .with_fix("add [[listeners]] and [[routes]]; `gatewright init` writes a start"));
        }
        let config = check_version(&root).and_then(|()| {
            let root = edit(include::resolve(root, fetched, variables, &mut errors)?);
            let digests = Digests::of(&root, 3, &is_compared_by_key);
            let document: Document = recovery::read(&root, &mut errors);
            // Without the root, each route's table is freed once it is checked.
            drop(root.value);
            document.check(&root.location, &mut errors).map(|config| Config { digests, ..config })
        });
        match errors.check(config) {
            Some(config) => Ok(Self { config, errors }),
            None => errors.finish(None),
        }
    }
}

fn is_compared_by_key(key: &str) -> bool {
    let of_plugin = key.strip_prefix("plugins.").and_then(|rest| rest.split_once('.'));
    !matches!(key, "version" | "include" | "routes" | "chains" | "defaults.filters")
        && !matches!(of_plugin, Some((_, "path" | "url" | "sha256" | "allow")))
}

/// Empty if `fetched` lacks it.
pub(crate) fn main_text<'a>(fetched: &'a Documents, origin: &Origin) -> &'a str {
    origin.url().and_then(|url| fetched.get(url.as_str())).map_or("", String::as_str)
}

/// Comes before all else, since another version's keys would only be reported as unknown.
pub(super) fn check_version(document: &Node) -> Result<(), ConfigError> {
    if let Some(version) = document.get("version").map(|entry| &entry.value)
        && version.read::<i64>()? != VERSION
    {
        let error = version.error("this gateway does not know that version");
        return Err(error.with_fix(format!("write version = {VERSION}, or upgrade the gateway")));
    }
    Ok(())
}

impl Document {
    fn check(self, file: &Location, errors: &mut Errors) -> Result<Config, ConfigError> {
        let listeners = self.listeners;
        listener::check(&listeners, &self.server, errors);
        self.error_pages.iter().for_each(|page| _ = errors.check(page.check()));
        let admin = self.admin.and_then(|table| errors.check(admin::check(table, &listeners)));
        let mut upstreams = Upstreams::check(self.upstreams, self.defaults.upstream, file, errors)?;
        let issuers = self.issuers.check_each("issuers", errors, |name, it, _| it.check(name));
        let mut chains = Chains::check(self.chains, &self.defaults.filters, errors);
        let routes = route::check(self.routes, &mut upstreams, &mut chains, errors);
        let Upstreams { list: upstreams, unnamed: default_upstream, .. } = upstreams;
        let discovery = errors.check_part("discovery", "", self.discovery.check());
        let discovery = discovery.unwrap_or_default();
        if !errors.may_lack("discovery") {
            for discover in upstreams.iter().filter_map(|upstream| upstream.discover.as_ref()) {
                errors.check(discovery.check_use(discover));
            }
        }
        let plugins = self.plugins.check_each("plugins", errors, |name, table, errors| {
            table.check(name, &upstreams, &issuers, errors)
        });
        let mut config = Config {
            server: self.server,
            log: self.log,
            central: self.central,
            listeners,
            admin,
            redis: self.redis,
            tracing: self.tracing,
            outbox: self.outbox,
            discovery,
            upstreams,
            default_upstream,
            issuers,
            plugins,
            plans: Arc::default(),
            cors: self.cors,
            error_pages: self.error_pages,
            default_filters: chains.defaults(),
            filters: chains.entries,
            routes,
            digests: Digests::default(),
            location: file.without_repeats(),
        };
        let plans = self.plans.check_each("plans", errors, |name, table, _| table.check(name));
        config.plans = Plans::check(plans, &config, errors).into();
        check_whole(&mut config, errors);
        Ok(config)
    }
}

/// Finds what the file as a whole lacks, unless an error may be why it does.
fn check_whole(config: &mut Config, errors: &mut Errors) {
    if errors.has_all_routes() && !errors.may_lack("plugins") {
        errors.check(super::discovery::keep_behind_guards(config));
    }
    let lacks = |what| ConfigError::in_file(config.location.origin().name(), what);
    if config.listeners.is_empty() && !errors.may_lack("listeners") {
        let fix = "add [[listeners]] with address = \"127.0.0.1:8080\"";
        errors.add(lacks("there are no listeners").with_fix(fix));
    }
    let has_routes = !config.routes.is_empty() || config.discovery.service_routes().is_some();
    if !has_routes && !errors.may_lack("routes") && !errors.may_lack("discovery") {
        let fix = "add [[routes]] with an id, a match and an upstream";
        errors.add(lacks("there are no routes").with_fix(fix));
    }
}
