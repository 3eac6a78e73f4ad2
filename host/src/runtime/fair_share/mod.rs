//! Fair shares of a finite resource, such as connections, instances or buffered bytes.
//!
//! Every use of the resource is a `Permit`, which is charged to an `Owner`: a route and a client.
//! While there is room, anybody may take any amount. When there is none, a request for more revokes
//! permits of whoever holds most, and is refused only if that is the requester itself. The holder of
//! a revoked permit is woken, and must end that work and drop it. `FairQueue` lets a request wait
//! first, for resources that usually come free soon.

mod holdings;
mod latest;
mod limit;
mod owner;
mod queue;
#[cfg(test)]
mod tests;

pub(crate) use latest::Latest;
pub(crate) use limit::{FairLimit, Permit};
pub(crate) use owner::{ClientId, Owner};
pub(crate) use queue::FairQueue;
