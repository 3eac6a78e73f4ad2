//! Generated from the WIT.

wasmtime::component::bindgen!({
    path: "wit",
    world: "plugin",
    imports: {
        // Only what can wait is async: each such call costs a boxed future.
        "gatewright:filter/http.[method]exchange.body": async,
        "gatewright:filter/http.[method]body-stream.read": async,
        "gatewright:filter/http.[method]body-stream.write": async,
        "gatewright:filter/outbound.send": async,
        "gatewright:filter/store": async,
        "gatewright:filter/limiter": async,
        "gatewright:filter/jwt.verify": async,
        "gatewright:filter/jwt.introspect": async,
    },
    exports: { default: async },
});

pub(super) use self::exports::gatewright::filter::hooks;
pub(super) use self::gatewright::filter::types::{Error, Field, Reply};
pub(super) use self::gatewright::filter::{http, jwt, limiter, outbound, store, telemetry, types};
