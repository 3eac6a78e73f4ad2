//! Compiles a component and checks that it is a plugin, with an error that says why if not.

use std::path::Path;

use wasmparser::{Parser, Payload};
use wasmtime::component::InstancePre;

use super::Runtime;
use super::bindings::{hooks, more_hooks};
use super::host::Host;
use super::manifest::Manifest;
use crate::runtime::hash::Hash;

const INTERFACE_VERSION: &str = "1.1.0";
const WASM_PAGE_BYTES: usize = 64 << 10;
const HOOKS_EXPORT: &str = "gatewright:filter/hooks@";
const MORE_HOOKS_EXPORT: &str = "gatewright:filter/more-hooks@";
const HOW_TO_BUILD: &str = "build it with `gatewright plugin build`, or with gatewright-sdk and \
     `cargo build --target wasm32-wasip2`";

pub(crate) struct Code {
    pub(crate) hash: Hash,
    /// The version of the WIT interface that the plugin was built against.
    pub(crate) interface_version: String,
    pub(crate) imports: Vec<String>,
    pub(crate) exports: Vec<String>,
    pub(crate) manifest: Manifest,
    pub(super) linked: InstancePre<Host>,
    pub(super) hooks: hooks::GuestIndices,
    pub(super) more_hooks: Option<more_hooks::GuestIndices>,
    /// The size at which its largest memory starts.
    pub(super) initial_memory: usize,
    /// At least the size of that memory's initial data, which instances share until they write to it.
    pub(super) image_bytes: usize,
}

impl Code {
    pub(crate) const MAX_BYTES: usize = 128 << 20;

    pub(crate) fn read(path: &Path) -> std::io::Result<Vec<u8>> {
        crate::config::file::read_regular(path, Self::MAX_BYTES)
    }

    pub(super) fn compile(runtime: &Runtime, bytes: &[u8], hash: Hash) -> Result<Self, String> {
        check_preamble(bytes)?;
        let (bytes, manifest) = Manifest::split(bytes)?;
        let component = runtime.component(bytes).map_err(|error| {
            format!("it is damaged or cut short ({}); build or copy it again", error.root_cause())
        })?;
        let shape = component.component_type();
        let exports: Vec<&str> = shape.exports(&runtime.engine).map(|(name, _)| name).collect();
        let version = exports.iter().find_map(|name| name.strip_prefix(HOOKS_EXPORT));
        let version = version.ok_or_else(|| {
            let exported = if exports.is_empty() { "nothing".into() } else { exports.join(", ") };
            format!(
                "it is a component of another world: it exports {exported}, and not \
                 {HOOKS_EXPORT}{INTERFACE_VERSION}; {HOW_TO_BUILD}"
            )
        })?;
        let has_more = exports.iter().any(|name| name.starts_with(MORE_HOOKS_EXPORT));
        let link = || {
            let linked = runtime.linker.instantiate_pre(&component)?;
            let more_hooks =
                has_more.then(|| more_hooks::GuestIndices::new(&linked)).transpose()?;
            Ok::<_, wasmtime::Error>((hooks::GuestIndices::new(&linked)?, more_hooks, linked))
        };
        let (hooks, more_hooks, linked) = link().map_err(|error| match version {
            "1.0.0" | INTERFACE_VERSION => format!(
                "it does not fit the filter interface: {error:#}; build it against this \
                     gateway's filter.wit, with no other imports than WASI 0.2"
            ),
            _ => format!(
                "it was built for filter interface {version}, and this gateway has \
                     {INTERFACE_VERSION} ({error:#}); upgrade the gateway, or rebuild the plugin"
            ),
        })?;
        let pages = component.resources_required().and_then(|it| it.max_initial_memory_size);
        let initial_memory = (pages.unwrap_or(0) as usize).saturating_mul(WASM_PAGE_BYTES);
        let compiled = component.image_range();
        let not_code = compiled.end.addr() - compiled.start.addr() - component.text().len();
        Ok(Self {
            hash,
            initial_memory,
            image_bytes: not_code.min(initial_memory),
            interface_version: version.to_owned(),
            imports: shape.imports(&runtime.engine).map(|(name, _)| name.to_owned()).collect(),
            exports: exports.into_iter().map(String::from).collect(),
            manifest,
            linked,
            hooks,
            more_hooks,
        })
    }
}

fn check_preamble(bytes: &[u8]) -> Result<(), String> {
    match bytes {
        [] => Err("the file is empty; build or copy it again".into()),
        [0, b'a', b's', b'm', _, _, 0, 0, ..] if is_proxy_wasm(bytes) => {
            Err("it is a proxy-wasm module, as for Envoy, and this gateway has another interface; \
             docs/porting-from-proxy-wasm.md shows how to port its source"
                .into())
        }
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => Err(format!(
            "it is a core WebAssembly module and not a component, as wasm32-wasip1 and \
             wasm32-unknown-unknown give; {HOW_TO_BUILD}"
        )),
        [0, b'a', b's', b'm', ..] => Ok(()),
        _ => Err(format!("it is not a WebAssembly file; {HOW_TO_BUILD}")),
    }
}

/// Envoy's filters say so by the name of an export.
fn is_proxy_wasm(module: &[u8]) -> bool {
    let sections = Parser::new(0).parse_all(module).map_while(Result::ok);
    let mut exports = sections.filter_map(|section| match section {
        Payload::ExportSection(exports) => Some(exports.into_iter().map_while(Result::ok)),
        _ => None,
    });
    exports.any(|mut all| all.any(|export| export.name.starts_with("proxy_abi_version_")))
}
