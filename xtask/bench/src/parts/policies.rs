//! What each bundled guard and limit adds to a request that it lets through.

use std::fs;

use anyhow::Result;
use serde_json::{Value, json};
use xtask_common::command::Run;
use xtask_common::server::{Server, free_port};
use xtask_common::system::{self, OPENSSL};

use crate::job::Job::Forward;
use crate::load::Load;
use crate::peers::{self, Gateway, HAPROXY, NO_FILTER};
use crate::proxy::{self, Proxy};
use crate::report;
use crate::rig::Rig;

const PATH: &str = "/api/orders/acme/42";
const JWT: &str = "{ use = 'keycloak-jwt', issuer = 'shop' }";
const RULE: &str = r#"{ use = 'authorize', rule = 'claims.sub == params.id || "USER" in roles' }"#;
/// `htpasswd -nbB ada secret`, and those two as a header has them.
const USER: &str = "ada:$2y$05$tLXNv85FIsOgMfIAaZ8Rq.HZKf.DCPCH7LRWeUS024CdyIp7UNemS";
const BASIC: &str = "Basic YWRhOnNlY3JldA==";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    let get = rig.request(&format!("GET {PATH}"));
    let basic = get.replace(&format!("Bearer {}", rig.credentials.token), BASIC);
    let (document, order) = order_api();
    fs::write(rig.folder.join("openapi.json"), document.to_string())?;
    let fields = format!(
        "\r\nContent-Type: application/json\r\nContent-Length: {}\r\n\r\n{order}",
        order.len()
    );
    let post = rig.request(&format!("POST {PATH}")).replace("\r\n\r\n", &fields);

    let mut all = vec![(
        peers::nginx(rig, Forward)?,
        Load::Repeated(rig.write_requests("get", [get.clone()])?),
    )];
    for (name, filters, request) in [
        ("No filter", "", &get),
        ("concurrency-limit", "{ use = 'concurrency-limit', max = 1000 }", &get),
        ("quota", "{ use = 'quota', limit = '1000000000/month' }", &get),
        (
            "forward-auth, with its call",
            "{ use = 'forward-auth', upstream = 'orders', path = '/api/orders/1' }",
            &get,
        ),
        ("keycloak-jwt", JWT, &get),
        ("keycloak-jwt and authorize", &format!("{JWT}, {RULE}"), &get),
        ("No filter, Basic credentials", "", &basic),
        ("basic-auth", &format!("{{ use = 'basic-auth', users = '{USER}' }}"), &basic),
        ("No filter, 1 kB of JSON", "", &post),
        ("openapi", "{ use = 'openapi', spec = '${file:openapi.json}' }", &post),
    ] {
        let requests = rig.write_requests(&format!("policy-{}", all.len()), [request.clone()])?;
        all.push((gateway(rig, name, filters, "")?, Load::Repeated(requests)));
    }
    let mut fronts = Vec::new();
    for (name, filters) in [
        ("No filter, mutual TLS", ""),
        ("client-cert", "{ use = 'client-cert', consumers.acme = 'CN=shop,O=Acme' }"),
    ] {
        let (front, port, listener) = present_certificate(rig)?;
        fronts.push(front);
        all.push((
            gateway(rig, name, filters, &listener)?,
            Load::Through(port, rig.folder.join("get.requests")),
        ));
    }
    report::print(
        "The bundled policies, on 64 connections",
        &report::table(&proxy::measure(rig, &all)?),
    );
    Ok(())
}

fn gateway(rig: &Rig, name: &str, filters: &str, listener: &str) -> Result<Proxy> {
    let route = "[[routes]]\nid = 'policy'\nmatch = { path = '/api/orders/{id}/{order}' }\nupstream = 'orders'";
    Gateway::new(name, &format!("{listener}{route}\nfilters = [{filters}]\n{NO_FILTER}"))
        .prepare(rig)
}

/// wrk has no client certificates, so HAProxy presents one for it. Gives that, its port, and the
/// gateway's listener that it leads to.
fn present_certificate(rig: &Rig) -> Result<(Server, u16, String)> {
    system::require(&[HAPROXY])?;
    if !rig.folder.join("client.pem").exists() {
        let certify = "req -x509 -key private.pem -out client.pem -subj /O=Acme/CN=shop -CA certificate.pem \
                       -CAkey private.pem -addext basicConstraints=CA:FALSE";
        OPENSSL.command().current_dir(&rig.folder).args(certify.split(' ')).read()?;
        fs::copy(rig.folder.join("private.pem"), rig.folder.join("client.pem.key"))?;
    }
    let (port, behind) = (free_port()?, free_port()?);
    let file = format!("{port}.cfg");
    let config = format!(
        "listen front\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n \
         bind 127.0.0.1:{port}\n server gateway 127.0.0.1:{behind} ssl verify none crt client.pem\n"
    );
    fs::write(rig.folder.join(&file), config)?;
    let mut haproxy = rig.pinned(&[rig.cores.load], HAPROXY.command().args(["-db", "-f", &file]));
    let front = Server::start("HAProxy", &mut haproxy, &rig.folder.join(format!("{port}.log")))?;
    let listener = format!(
        "[[listeners]]\naddress = '127.0.0.1:{behind}'\ntls.client-ca = 'certificate.pem'\n\
         tls.certificates = [{{ cert = 'certificate.pem', key = 'private.pem' }}]\n"
    );
    Ok((front, port, listener))
}

/// A document, and an order of about 1 kB with 35 values in it.
fn order_api() -> (Value, String) {
    let object = |properties: Value| {
        let names = Vec::from_iter(
            properties.as_object().into_iter().flatten().map(|(name, _)| name.clone()),
        );
        json!({ "type": "object", "required": names, "properties": properties })
    };
    let text = json!({ "type": "string", "maxLength": 200 });
    let item = object(json!({
        "sku": { "type": "string", "pattern": "^[A-Z]{3}-[0-9]+$" },
        "title": text,
        "count": { "type": "integer", "minimum": 1 },
        "price": { "type": "number" },
    }));
    let schema = object(json!({
        "customer": { "type": "string", "format": "uuid" },
        "status": { "enum": ["new", "paid"] },
        "note": text,
        "items": { "type": "array", "items": item },
    }));
    let parameters = json!([{ "name": "order", "in": "path", "schema": { "type": "integer" } }]);
    let post = json!({ "parameters": parameters, "requestBody": { "content": { "application/json": { "schema": schema } } } });
    let item = json!({ "sku": "TEA-1001", "title": "Green tea from the spring harvest, loose, 250 g", "count": 2, "price": 19.9 });
    let order = json!({
        "customer": "3f2c1a9e-7b4d-4c1e-9a55-0d6e8f7a1b2c",
        "status": "new",
        "note": "Please ring twice, and leave it with the neighbours. ".repeat(3),
        "items": vec![item; 8],
    });
    (
        json!({ "openapi": "3.1.0", "paths": { "/api/orders/{id}/{order}": { "post": post } } }),
        order.to_string(),
    )
}
