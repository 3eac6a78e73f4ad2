//! Compiles a component and checks that it is a plugin, with an error that says why if not.

use std::path::Path;

use wasmtime::component::types::ComponentItem;
use wasmtime::component::{Component, Linker, ResourceType};

use super::Runtime;
use super::bindings::PluginPre;
use super::host::Host;
use crate::runtime::hash::Hash;

const INTERFACE_VERSION: &str = "1.0.0";
const WASM_PAGE_BYTES: usize = 64 << 10;
const HOOKS_EXPORT: &str = "gatewright:filter/hooks@";
const HOW_TO_BUILD: &str = "build it with `gatewright plugin build`, or with gatewright-sdk and \
     `cargo build --target wasm32-wasip2`";

pub(crate) struct Code {
    pub(crate) hash: Hash,
    /// The version of the WIT interface that the plugin was built against.
    pub(crate) interface_version: String,
    pub(crate) imports: Vec<String>,
    pub(super) linked: PluginPre<Host>,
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
        let component = Component::from_binary(&runtime.engine, bytes).map_err(|error| {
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
        let linked = deny_wasi_http(runtime, &component)
            .and_then(|linker| linker.instantiate_pre(&component))
            .and_then(PluginPre::new)
            .map_err(|error| match version {
                INTERFACE_VERSION => format!(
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
            linked,
        })
    }
}

fn check_preamble(bytes: &[u8]) -> Result<(), String> {
    match bytes {
        [] => Err("the file is empty; build or copy it again".into()),
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => Err(format!(
            "it is a core WebAssembly module and not a component, as wasm32-wasip1 and \
             wasm32-unknown-unknown give; {HOW_TO_BUILD}"
        )),
        [0, b'a', b's', b'm', ..] => Ok(()),
        _ => Err(format!("it is not a WebAssembly file; {HOW_TO_BUILD}")),
    }
}

/// Some toolchains import `wasi:http` whether or not the filter uses it. Such a component loads,
/// and a call to it traps.
fn deny_wasi_http(runtime: &Runtime, component: &Component) -> wasmtime::Result<Linker<Host>> {
    struct Denied;
    let mut linker = runtime.linker.clone();
    let shape = component.component_type();
    // A resource that an earlier import declared is only an alias here, and needs no definition.
    let mut known = Vec::new();
    for (name, import) in shape.imports(&runtime.engine) {
        let ComponentItem::ComponentInstance(interface) = import.ty else { continue };
        let mut stubs =
            name.starts_with("wasi:http/").then(|| linker.instance(name)).transpose()?;
        for (item, export) in interface.exports(&runtime.engine) {
            match (export.ty, &mut stubs) {
                (ComponentItem::Resource(resource), stubs) if !known.contains(&resource) => {
                    known.push(resource);
                    if let Some(stubs) = stubs {
                        stubs.resource(item, ResourceType::host::<Denied>(), |_, _| Ok(()))?;
                    }
                }
                (ComponentItem::ComponentFunc(_), Some(stubs)) => {
                    stubs.func_new(item, |_, _, _, _| {
                        wasmtime::bail!(
                            "wasi:http is denied; call a granted upstream with `outbound.send`"
                        )
                    })?
                }
                _ => {}
            }
        }
    }
    Ok(linker)
}
