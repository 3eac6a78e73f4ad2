//! A Kubernetes API server on etcd, with RBAC and service account tokens. It has no nodes, so
//! the EndpointSlices are written here.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::traffic::{Gateway, service};
use crate::command::Run;
use crate::interop::rig::Rig;
use crate::interop::toolbox::conda;
use crate::interop::toolbox::http::Call;
use crate::server::{Server, free_port};
use crate::system::{self, OPENSSL};

const FLAGS: &str = "--bind-address=127.0.0.1 --advertise-address=127.0.0.1 \
    --endpoint-reconciler-type=none --cert-dir=certs --authorization-mode=RBAC \
    --token-auth-file=users.csv --service-account-issuer=https://127.0.0.1 \
    --service-account-key-file=accounts.pem --service-account-signing-key-file=accounts.pem \
    --service-cluster-ip-range=10.96.0.0/24";
const SLICES: &str = "apis/discovery.k8s.io/v1/namespaces/shop/endpointslices";
const ACCOUNTS: &str = "api/v1/namespaces/shop/serviceaccounts";
const RBAC: &str = "apis/rbac.authorization.k8s.io/v1/namespaces/shop";

struct Cluster<'a> {
    rig: &'a Rig,
    programs: PathBuf,
    etcd: String,
    port: u16,
}

pub(in crate::interop) fn run(rig: &Rig) -> Result<()> {
    system::require(&[OPENSSL])?;
    let programs =
        conda::install(&rig.installed.join("conda"), &["etcd", "kubernetes-server=1.34"])?;
    OPENSSL
        .command()
        .current_dir(&rig.folder)
        .args(["genrsa", "-out", "accounts.pem", "2048"])
        .read()?;
    fs::write(rig.folder.join("users.csv"), "admin-token,admin,1,system:masters\n")?;
    let cluster = Cluster { rig, programs, etcd: loopback_url()?, port: free_port()? };
    let _etcd = cluster.start_etcd()?;
    let server = cluster.start()?;
    cluster.create("api/v1/namespaces", "shop", json!({}))?;
    cluster.new_account()?;

    let (a, b) = (service("a")?, service("b")?);
    let table = format!(
        "[discovery.kubernetes]\nurl = 'https://127.0.0.1:{}'\nca = 'certs/apiserver.crt'\n\
         token-file = 'token'\nnamespace = 'shop'\n\
         [upstreams.unrouted]\ndiscover.kubernetes = 'pods'",
        cluster.port
    );
    let mut gateway = Gateway::start(rig, &table, &[("s", "kubernetes = 'orders', port = 'web'")])?;

    rig.check("an account without the right is told so", || {
        gateway.logs(&["list and watch endpointslices"])?;
        gateway.reaches("/s", &["503"])
    })?;
    rig.check("with the documented role, the slices of a service are merged", || {
        cluster.grant()?;
        cluster.create(SLICES, "a", local_slice(a, true))?;
        cluster.create(SLICES, "b", local_slice(b, true))?;
        gateway.comes_to_reach("/s", &["a", "b"])
    })?;
    rig.check("an endpoint that is not ready gets no traffic", || {
        cluster.send("PUT", &format!("{SLICES}/b"), "b", local_slice(b, false))?;
        gateway.comes_to_reach("/s", &["a"])
    })?;
    rig.check("the ready pods of an IPv4 slice are counted", || {
        let pod = |ip, ready| json!({ "addresses": [ip], "conditions": { "ready": ready } });
        let pods = json!([pod("192.0.2.1", true), pod("192.0.2.2", false), pod("192.0.2.3", true)]);
        cluster.create(SLICES, "pods", slice("pods", "IPv4", pods, 8080))?;
        gateway.logs(&["kubernetes pods", "\"found\":2"])
    })?;
    rig.check("killing the API server loses nothing", || gateway.outlasts(server, "/s", &["a"]))?;
    let _server = cluster.start()?;
    rig.check("changes arrive again once it is back, with a new token", || {
        cluster.call("DELETE", &format!("{ACCOUNTS}/gateway")).succeed()?;
        cluster.new_account()?;
        cluster.call("DELETE", &format!("{SLICES}/a")).succeed()?;
        cluster.send("PUT", &format!("{SLICES}/b"), "b", local_slice(b, true))?;
        gateway.comes_to_reach("/s", &["b"])
    })
}

fn loopback_url() -> Result<String> {
    Ok(format!("http://127.0.0.1:{}", free_port()?))
}

/// Slices of the type IPv4 are for pods, and cannot hold a loopback address.
fn local_slice(port: u16, ready: bool) -> Value {
    let endpoints = json!([{ "addresses": ["127.0.0.1"], "conditions": { "ready": ready } }]);
    slice("orders", "FQDN", endpoints, port)
}

fn slice(service: &str, kind: &str, endpoints: Value, port: u16) -> Value {
    json!({
        "metadata": { "labels": { "kubernetes.io/service-name": service } },
        "addressType": kind,
        "endpoints": endpoints,
        "ports": [{ "name": "web", "port": port }],
    })
}

impl Cluster<'_> {
    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.rig.folder);
        command
    }

    fn start_etcd(&self) -> Result<Server> {
        let (mut etcd, clients, peers) = (self.command("etcd"), &self.etcd, loopback_url()?);
        etcd.args(["--listen-client-urls", clients, "--advertise-client-urls", clients]);
        etcd.args(["--listen-peer-urls", &peers, "--initial-advertise-peer-urls", &peers]);
        let mut etcd =
            self.rig.start("etcd", etcd.arg(format!("--initial-cluster=default={peers}")))?;
        Call::get(&format!("{clients}/health")).wait_for(&mut etcd)?;
        Ok(etcd)
    }

    fn start(&self) -> Result<Server> {
        let mut command = self.command("kube-apiserver");
        command.args(FLAGS.split(' ')).args(["--etcd-servers", &self.etcd]);
        let mut server =
            self.rig.start("apiserver", command.arg(format!("--secure-port={}", self.port)))?;
        self.call("GET", "readyz").wait_for(&mut server)?;
        Ok(server)
    }

    fn call(&self, method: &str, path: &str) -> Call {
        Call::new(method, &format!("https://127.0.0.1:{}/{path}", self.port))
            .option("--cacert", self.rig.folder.join("certs/apiserver.crt"))
            .header("Authorization", "Bearer admin-token")
    }

    fn send(&self, method: &str, path: &str, name: &str, mut object: Value) -> Result<Value> {
        object["metadata"]["name"] = name.into();
        self.call(method, path).json(&object).succeed()?.json()
    }

    fn create(&self, path: &str, name: &str, object: Value) -> Result<Value> {
        self.send("POST", path, name, object)
    }

    /// Makes the gateway's account, and replaces its token file as the kubelet would.
    fn new_account(&self) -> Result<()> {
        self.create(ACCOUNTS, "gateway", json!({}))?;
        let issued =
            self.create(&format!("{ACCOUNTS}/gateway/token"), "gateway", json!({ "spec": {} }))?;
        let token = issued["status"]["token"].as_str().context("no token was issued")?;
        let next = self.rig.folder.join("token.next");
        fs::write(&next, token)?;
        Ok(fs::rename(next, self.rig.folder.join("token"))?)
    }

    fn grant(&self) -> Result<()> {
        let rule = json!({
            "apiGroups": ["discovery.k8s.io"],
            "resources": ["endpointslices"],
            "verbs": ["list", "watch"],
        });
        self.create(&format!("{RBAC}/roles"), "gateway", json!({ "rules": [rule] }))?;
        let binding = json!({
            "roleRef": { "apiGroup": "rbac.authorization.k8s.io", "kind": "Role", "name": "gateway" },
            "subjects": [{ "kind": "ServiceAccount", "name": "gateway", "namespace": "shop" }],
        });
        self.create(&format!("{RBAC}/rolebindings"), "gateway", binding).map(drop)
    }
}
