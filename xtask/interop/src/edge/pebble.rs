//! Pebble, Let's Encrypt's small ACME authority, with a DNS server that gives 127.0.0.1 for every name.

use std::fs;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use xtask_common::server::{Server, free_port};
use xtask_common::system::{self, Tool};

use crate::rig::Rig;
use crate::toolbox::http::Call;

const PEBBLE: Tool = Tool::new("pebble");
const DNS: Tool = Tool::new("pebble-challtestsrv").package("pebble");

pub(super) struct Pebble {
    server: Server,
    _dns: Server,
    directory_port: u16,
    /// Where it checks HTTP-01 and TLS-ALPN-01.
    pub(super) http_port: u16,
    pub(super) tls_port: u16,
    /// The PEM file of the root that its certificates lead to.
    pub(super) root: PathBuf,
}

impl Pebble {
    /// Its certificates last `seconds`. It serves with the rig's `cert.pem`.
    pub(super) fn start(rig: &Rig, name: &str, seconds: u64) -> Result<Self> {
        system::require(&[PEBBLE, DNS])?;
        let (directory_port, http_port, tls_port) = (free_port()?, free_port()?, free_port()?);
        let address = || free_port().map(|port| format!("127.0.0.1:{port}"));
        let (dns_address, management) = (address()?, free_port()?);
        let mut command = DNS.command();
        command.args([
            "-http01=",
            "-https01=",
            "-tlsalpn01=",
            "-defaultIPv6=",
            "-dns01",
            &dns_address,
        ]);
        let dns = rig.start(&format!("dns-{name}"), command.args(["-management", &address()?]))?;
        let settings = json!({ "pebble": {
            "listenAddress": format!("127.0.0.1:{directory_port}"),
            "managementListenAddress": format!("127.0.0.1:{management}"),
            "certificate": "cert.pem",
            "privateKey": "key.pem",
            "httpPort": http_port,
            "tlsPort": tls_port,
            "certificateValidityPeriod": seconds,
        }});
        fs::write(rig.folder.join("pebble.json"), settings.to_string())?;
        let mut command = PEBBLE.command();
        command.current_dir(&rig.folder).args([
            "-config",
            "pebble.json",
            "-dnsserver",
            &dns_address,
        ]);
        command.envs([("PEBBLE_VA_NOSLEEP", "1"), ("PEBBLE_AUTHZREUSE", "0")]);
        let mut server = rig.start(&format!("pebble-{name}"), &mut command)?;
        server.wait_for_port(directory_port)?;
        let asking = Call::get(&format!("https://localhost:{management}/roots/0"));
        let asking = asking.option("--cacert", rig.folder.join("cert.pem"));
        asking.wait_for(&mut server)?;
        let root = rig.folder.join(format!("root-{name}.pem"));
        fs::write(&root, asking.succeed()?.body)?;
        Ok(Self { server, _dns: dns, directory_port, http_port, tls_port, root })
    }

    /// A listener's line. `domains` is what stands between the brackets of the list.
    pub(super) fn table(&self, domains: &str) -> String {
        let directory = format!("https://localhost:{}/dir", self.directory_port);
        format!(
            "tls.acme = {{ domains = [{domains}], email = 'ops@shop.test', directory = '{directory}', ca = 'cert.pem' }}"
        )
    }

    pub(super) fn orders(&self) -> usize {
        self.server.log().matches("Added order").count()
    }
}
