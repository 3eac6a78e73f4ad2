//! A real Keycloak: its tokens, keys and logouts, and the login flow in Chromium.

mod login;
mod proxied;
mod server;
mod sessions;
mod shared_sessions;
mod site;
mod token_kinds;
mod tokens;
mod visitor;

use anyhow::Result;

pub(super) use self::server::Keycloak;
pub(super) use self::sessions::run as behind_nginx;
use self::site::Site;
pub(super) use self::visitor::Visitor;
use super::rig::Rig;

pub(super) fn run(rig: &Rig) -> Result<()> {
    let started = format!("Keycloak {} starts with the realm, and the gateway", server::VERSION);
    let mut site = rig.check(&started, || Site::start(rig))?;
    tokens::check_rights(rig, &site)?;
    token_kinds::check(rig, &site.keycloak)?;
    tokens::check_revocation(rig, &mut site)?;
    login::check(rig, &site)?;
    tokens::check_keys(rig, &site)?;
    tokens::check_credentials(rig, &site)
}
