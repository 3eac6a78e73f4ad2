//! Generated from the WIT.

wasmtime::component::bindgen!({
    path: "wit",
    // The WIT's `briefed-plugin` world, without the export that `fast_path` calls by hand.
    inline: "
        package gatewright:host;
        world plugin {
            include gatewright:filter/full-plugin@1.1.0;
            import gatewright:filter/briefing@1.1.0;
        }
    ",
    imports: {
        // Only functions that can wait are async, because each async call allocates a boxed future.
        "gatewright:filter/http.[method]exchange.body": async,
        "gatewright:filter/http.[method]exchange.trailers": async,
        "gatewright:filter/http.[method]body-stream.read": async,
        "gatewright:filter/http.[method]body-stream.write": async,
        "gatewright:filter/outbound.send": async,
        "gatewright:filter/outbound.send-all": async,
        "gatewright:filter/store": async,
        "gatewright:filter/limiter": async,
        "gatewright:filter/jwt.verify": async,
        "gatewright:filter/jwt.introspect": async,
    },
    exports: { default: async },
});

pub(super) use self::exports::gatewright::filter::{hooks, more_hooks};
pub(super) use self::gatewright::filter::types::{Error, Field, Reply};
pub(super) use self::gatewright::filter::{
    briefing, files, http, jwt, limiter, outbound, store, telemetry, timer, types,
};
