//! Keycloak with the realm `shop`, for any part that needs it.
//!
//! In shop-realm.json a user's password is `NAME-password`, and a client's secret `NAME-secret`.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::command::Run;
use crate::interop::rig::Rig;
use crate::interop::toolbox::http::Call;
use crate::interop::toolbox::java::{Jdk, QUICK_START};
use crate::server::{Server, empty_folder, free_port};
use crate::workspace;

pub(super) const VERSION: &str = "26.7.3";
const REALM: &str = include_str!("../../../../config/examples/shop/shop-realm.json");

pub(crate) struct Keycloak {
    pub(crate) port: u16,
    _server: Server,
}

#[derive(Clone)]
pub(crate) struct Tokens(Value);

impl Keycloak {
    /// `gateway` is the origin that logins and logouts go back to. Nothing is kept between runs.
    pub(in crate::interop) fn start(rig: &Rig, gateway: &str) -> Result<Self> {
        let jdk = Jdk::at_least(21)?;
        let home = install(&jdk)?;
        fs::write(empty_folder(home.join("data/import"))?.join("shop-realm.json"), REALM)?;
        let port = free_port()?;
        let mut command = Command::new(home.join("bin/kc.sh"));
        command.args(["start-dev", "--import-realm", "--db=dev-mem", "--http-host=127.0.0.1"]);
        command.args(["--bootstrap-admin-username=admin", "--bootstrap-admin-password=admin"]);
        command.arg(format!("--http-port={port}")).env("GATEWAY_URL", gateway);
        command.env("JAVA_HOME", &jdk.home).env("JAVA_OPTS", QUICK_START.join(" "));
        let mut server = rig.start("keycloak", &mut command)?;
        Call::get(&format!("http://127.0.0.1:{port}/realms/shop")).wait_for(&mut server)?;
        Ok(Self { port, _server: server })
    }

    /// The `iss` of the realm's tokens. To a browser it is another site than 127.0.0.1.
    pub(crate) fn issuer(&self) -> String {
        format!("http://localhost:{}/realms/shop", self.port)
    }

    /// By the password grant, as the client `gateway`.
    pub(crate) fn log_in(&self, user: &str) -> Result<Tokens> {
        self.log_in_at("gateway", user)
    }

    pub(crate) fn log_in_at(&self, client: &str, user: &str) -> Result<Tokens> {
        let form =
            format!("grant_type=password&scope=openid&username={user}&password={user}-password");
        Ok(Tokens(self.post_as(client, "token", &form).succeed()?.json()?))
    }

    /// By the client-credentials grant.
    pub(crate) fn service_token(&self, client: &str) -> Result<String> {
        let answer = self.post_as(client, "token", "grant_type=client_credentials").succeed()?;
        Tokens(answer.json()?).access()
    }

    /// A form for one of the realm's OpenID Connect endpoints.
    pub(crate) fn post_as(&self, client: &str, endpoint: &str, form: &str) -> Call {
        let url = format!("{}/protocol/openid-connect/{endpoint}", self.issuer());
        let call = Call::new("POST", &url).option("--user", format!("{client}:{client}-secret"));
        call.option("--data", form)
    }

    /// A call to the realm's admin API, such as `GET /users`.
    pub(crate) fn admin(&self, method: &str, path: &str) -> Result<Call> {
        let base = format!("http://localhost:{}", self.port);
        let form = "grant_type=password&client_id=admin-cli&username=admin&password=admin";
        let call =
            Call::new("POST", &format!("{base}/realms/master/protocol/openid-connect/token"));
        let token = Tokens(call.option("--data", form).succeed()?.json()?).access()?;
        let call = Call::new(method, &format!("{base}/admin/realms/shop{path}"));
        Ok(call.header("Authorization", &format!("Bearer {token}")))
    }

    pub(crate) fn change_realm(&self, changes: &Value) -> Result<()> {
        self.admin("PUT", "")?.json(changes).succeed().map(drop)
    }

    /// Ends all of the user's logins, as an administrator would.
    pub(crate) fn sign_out(&self, user: &str) -> Result<()> {
        let found = self.admin("GET", &format!("/users?exact=true&username={user}"))?;
        let found = found.succeed()?.json()?;
        let id = found[0]["id"].as_str().context("there is no such user")?;
        self.admin("POST", &format!("/users/{id}/logout"))?.succeed().map(drop)
    }
}

impl Tokens {
    pub(crate) fn access(&self) -> Result<String> {
        self.get("access_token")
    }

    pub(crate) fn get(&self, kind: &str) -> Result<String> {
        Ok(self.0[kind].as_str().with_context(|| format!("Keycloak gave no {kind}"))?.into())
    }
}

/// In one place for all parts.
fn install(jdk: &Jdk) -> Result<PathBuf> {
    let folder = workspace::target_dir().join("interop/keycloak/installed");
    let home = folder.join(format!("keycloak-{VERSION}"));
    if !home.exists() {
        // Moved into place whole, so that an interrupted run leaves nothing that looks installed.
        let draft = empty_folder(folder.join("draft"))?;
        let artifact = format!("org.keycloak:keycloak-quarkus-dist:{VERSION}:tar.gz");
        let archive = jdk.fetch(&artifact, &draft)?;
        Command::new("tar").current_dir(&draft).arg("-xzf").arg(archive).read()?;
        fs::rename(draft.join(format!("keycloak-{VERSION}")), &home)?;
        fs::remove_dir_all(draft)?;
    }
    Ok(home)
}
