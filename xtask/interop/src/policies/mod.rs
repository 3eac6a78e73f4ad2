//! The parts that try the bundled guards and validators with the tools that their users have.

mod guards;
mod openapi;

pub(super) use self::guards::run as guards;
pub(super) use self::openapi::run as openapi;
