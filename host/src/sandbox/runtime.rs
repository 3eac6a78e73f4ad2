//! The engine, and what all plugins share for the life of the process.

use std::collections::HashMap;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use anyhow::{Context, ensure};
use parking_lot::Mutex;
use wasmtime::component::{Component, Linker};
use wasmtime::{Cache, CacheConfig, Config, Engine, ProfilingStrategy};

use super::capture::Captures;
use super::failures::Failures;
use super::host::{self, Host};
use super::memory_account::MemoryBudget;
use super::ticker::Ticker;
use super::{Code, Plugin, compiling};
use crate::config::Server;
use crate::runtime::hash::Hash;
use crate::telemetry::log;

pub(crate) struct Runtime {
    pub(super) engine: Engine,
    /// That of `engine`, if it has a compile cache.
    config_with_cache: Option<Config>,
    pub(super) linker: Linker<Host>,
    pub(super) ticker: Ticker,
    pub(super) memory: MemoryBudget,
    pub(crate) failures: Failures,
    pub(crate) captures: Captures,
    /// Compiled code by hash, reused for as long as any generation holds it.
    compiled: Mutex<HashMap<Hash, Weak<Code>>>,
    /// The plugins of all generations, since a long stream keeps an old generation's plugins alive.
    plugins: Mutex<Vec<Weak<Plugin>>>,
}

impl Runtime {
    pub(crate) fn new() -> anyhow::Result<Arc<Self>> {
        Self::for_server(&Server::default())
    }

    /// Without `cache-dir`, compiled code is kept in the user's cache folder if there is one.
    pub(crate) fn for_server(server: &Server) -> anyhow::Result<Arc<Self>> {
        let (mut config, cache_dir) = (Config::new(), server.cache_dir.as_deref());
        if server.perf_map {
            config.profiler(ProfilingStrategy::PerfMap);
        }
        config.epoch_interruption(true).wasm_backtrace_max_frames(64.try_into().ok());
        let mut config_with_cache = None;
        if let Some(folder) = cache_dir.map(Path::to_owned).or_else(user_cache_dir) {
            match open_cache(&folder) {
                Ok(cache) => config_with_cache = Some(config.cache(Some(cache)).clone()),
                Err(error) => log!(
                    Warn,
                    "plugins are compiled at every start; set server.cache-dir to a folder of the gateway's own",
                    folder = folder.display(),
                    cause = format!("{error:#}"),
                ),
            }
        }
        let engine = Engine::new(&config)?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
        host::link(&mut linker)?;
        Ok(Arc::new(Self {
            ticker: Ticker::start(&engine).context("cannot start a thread")?,
            engine,
            config_with_cache,
            linker,
            memory: MemoryBudget::new(usize::MAX),
            failures: Failures::default(),
            captures: Captures::default(),
            compiled: Mutex::default(),
            plugins: Mutex::default(),
        }))
    }

    pub(crate) fn set_memory_limit(&self, bytes: usize) {
        self.memory.set_limit(bytes);
        self.plugins().iter().for_each(|it| it.memory.set_limit(self.memory_for_one_plugin()));
    }

    /// One plugin may use only half of the total, so that it leaves room for the others.
    pub(super) fn memory_for_one_plugin(&self) -> usize {
        self.memory.limit.load(Relaxed) / 2
    }

    /// Compiles a plugin, or reuses its cached code. The error says why the bytes are not a plugin.
    pub(crate) fn compile(&self, bytes: &[u8]) -> Result<Arc<Code>, String> {
        let hash = Hash::of(bytes);
        if let Some(known) = self.compiled.lock().get(&hash).and_then(Weak::upgrade) {
            return Ok(known);
        }
        let code =
            Arc::new(compiling::in_parallel(bytes.len(), || Code::compile(self, bytes, hash))?);
        let mut compiled = self.compiled.lock();
        compiled.retain(|_, code| code.strong_count() > 0);
        compiled.insert(hash, Arc::downgrade(&code));
        Ok(code)
    }

    /// An engine keeps its compiler's working memory for good. So where there is a compile cache,
    /// an engine that is then dropped fills it, and the lasting one reads it.
    pub(super) fn component(&self, bytes: &[u8]) -> wasmtime::Result<Component> {
        if let Some(config) = &self.config_with_cache {
            Component::from_binary(&Engine::new(config)?, bytes)?;
        }
        Component::from_binary(&self.engine, bytes)
    }

    pub(super) fn watch(&self, plugin: &Arc<Plugin>) {
        let mut plugins = self.plugins.lock();
        plugins.retain(|plugin| plugin.strong_count() > 0);
        plugins.push(Arc::downgrade(plugin));
    }

    /// Drops the instances that have not been used since the last call.
    pub(crate) fn trim(&self) {
        for plugin in self.plugins() {
            let least = plugin.stays_warm.load(Relaxed).into();
            plugin.pools.iter().for_each(|pool| pool.idle.trim_to(least));
        }
    }

    /// Drops an instance of the pool that has the most idle ones, and tells whether there was any.
    /// With `only_of`, it must be one of the plugin that has this budget.
    pub(super) fn drop_idle_instance(&self, only_of: Option<&Arc<MemoryBudget>>) -> bool {
        let mut plugins = self.plugins();
        plugins.retain(|plugin| only_of.is_none_or(|it| Arc::ptr_eq(it, &plugin.memory)));
        let pools = plugins.iter().flat_map(|plugin| plugin.pools.iter());
        pools.max_by_key(|pool| pool.idle.len()).and_then(|pool| pool.idle.pop_oldest()).is_some()
    }

    fn plugins(&self) -> Vec<Arc<Plugin>> {
        self.plugins.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

fn user_cache_dir() -> Option<PathBuf> {
    let folder =
        |variable| std::env::var_os(variable).map(PathBuf::from).filter(|it| it.is_absolute());
    let root = folder("XDG_CACHE_HOME").or_else(|| Some(folder("HOME")?.join(".cache")))?;
    Some(root.join("gatewright"))
}

fn open_cache(folder: &Path) -> anyhow::Result<Cache> {
    // Wasmtime deletes unknown files in its cache folder, so it gets a subfolder of its own.
    let folder = std::path::absolute(folder)?.join("gatewright-compiled");
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
    // Cached code runs as native code, so other users must not be able to replace it.
    let (folder, user) = (folder.canonicalize()?, rustix::process::geteuid().as_raw());
    let metadata = std::fs::metadata(&folder)?;
    ensure!(metadata.uid() == user && metadata.mode() & 0o022 == 0, "other users can write to it");
    for above in folder.ancestors().skip(1) {
        let metadata = std::fs::metadata(above)?;
        // With the sticky bit, as on /tmp, users cannot rename or delete each other's entries.
        let is_open = metadata.mode() & 0o1002 == 0o0002;
        let is_safe = [user, 0].contains(&metadata.uid()) && !is_open;
        ensure!(is_safe, "other users can replace what is in {}", above.display());
    }
    let mut config = CacheConfig::new();
    // Recompressing much-used entries would take seconds of CPU from a serving gateway.
    config.with_directory(folder).with_optimized_compression_usage_counter_threshold(u64::MAX);
    Ok(Cache::new(config)?)
}
