//! A generation: how it is built from the configuration, and a request's way through it.

mod admission;
mod attempts;
mod build;
mod bypass;
mod caching;
mod cors;
mod dead_conditions;
mod delivery;
mod explain;
mod flight;
mod forward_again;
mod generation;
mod grpc;
mod inbound;
mod overview;
mod process_state;
mod request_flags;
mod revocation;
mod route;
mod route_metrics;
mod routing;
mod serve;
mod service_routes;
pub(crate) mod shedding;
mod target;
mod tracing;
mod tunnel;

pub(crate) use self::delivery::{ClientResponse, Delivery};
pub(crate) use self::explain::{Explanation, Outcome, PassedOver, Question, Share};
pub(crate) use self::generation::Generation;
pub(crate) use self::inbound::Arriving;
pub(crate) use self::overview::Traffic;
pub(crate) use self::process_state::ProcessState;
pub(crate) use self::serve::ConnectionInfo;
pub(crate) use self::tunnel::Tunnel;
