//! The part `guards`: `basic-auth` with htpasswd, `client-cert` with OpenSSL, and `forward-auth` with
//! oauth2-proxy.

use std::fs;
use std::io::BufReader;

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;
use xtask_common::conda;
use xtask_common::server::free_port;
use xtask_common::system::{self, OPENSSL, Tool};

use crate::edge::{TLS, self_signed, serve};
use crate::rig::Rig;
use crate::toolbox::backend::{answer_with, listen, read_head};
use crate::toolbox::http::Call;

const HTPASSWD: Tool = Tool::new("htpasswd").package("httpd").on_debian("apache2-utils");

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[HTPASSWD, OPENSSL])?;
    let backend = listen(|connection| {
        answer_with(connection, "text/plain", &read_head(BufReader::new(connection)).join("\n"))
    })?;
    let upstream = format!("upstream = 'http://127.0.0.1:{backend}'");
    basic_auth(rig, &upstream)?;
    client_cert(rig, &upstream)?;
    forward_auth(rig, &upstream)
}

fn config(port: u16, tls: &str, upstream: &str, filter: &str) -> String {
    format!(
        "[[listeners]]\naddress = '127.0.0.1:{port}'\n{tls}\n\
         [[routes]]\nid = 'app'\nmatch = {{ path = '/app/**' }}\n{upstream}\nfilters = [{filter}]\n"
    )
}

fn assert_backend_gets(call: &Call, header: &str) -> Result<()> {
    let head = call.succeed()?.body;
    ensure!(head.lines().any(|line| line == header), "the backend got:\n{head}");
    Ok(())
}

fn assert_status(call: &Call, status: u16) -> Result<String> {
    let answer = call.send()?;
    ensure!(answer.status == status, "the answer is {}: {}", answer.status, answer.body);
    Ok(answer.body)
}

fn basic_auth(rig: &Rig, upstream: &str) -> Result<()> {
    let long = "long".repeat(25);
    let passwords = ["x", "two words", "pä:ß€", "sixteen-letters!", "seventeen-letters", &long];
    let mut users = Vec::new();
    fs::write(rig.folder.join("users.htpasswd"), "")?;
    for flags in ["-b", "-bm", "-bB", "-bBC12"] {
        for password in passwords {
            let name = format!("üser{}", users.len());
            HTPASSWD
                .command()
                .current_dir(&rig.folder)
                .args([flags, "users.htpasswd", &name, password])
                .read()?;
            users.push((name, password));
        }
    }
    let (port, filter) = (free_port()?, "{ use = 'basic-auth', users = '${file:users.htpasswd}' }");
    let _gateway = serve(rig, "basic-auth", &config(port, "", upstream, filter))?;
    rig.check(
        "each user that htpasswd wrote passes with its password, and not with another",
        || {
            for (name, password) in &users {
                let call = |prefix| {
                    Call::get(&format!("http://127.0.0.1:{port}/app"))
                        .option("--user", format!("{name}:{prefix}{password}"))
                };
                assert_backend_gets(&call(""), &format!("x-consumer: {name}"))?;
                assert_status(&call("wrong"), 401)?;
            }
            Ok(())
        },
    )
}

fn client_cert(rig: &Rig, upstream: &str) -> Result<()> {
    self_signed(rig)?;
    let openssl =
        |line: &str| OPENSSL.command().current_dir(&rig.folder).args(line.split('|')).read();
    let new = "req|-x509|-nodes|-utf8|-newkey|ec|-pkeyopt|ec_paramgen_curve:P-256";
    openssl(&format!("{new}|-subj|/CN=ca|-keyout|ca.key|-out|ca.pem"))?;
    let shown_by = [
        "-subject",
        "-subject|-nameopt|RFC2253",
        "-subject|-nameopt|compat",
        "-fingerprint|-sha256",
        "-ext|subjectAltName",
    ];
    let mut consumers = Vec::new();
    for number in 0..=shown_by.len() {
        let subject = format!("/C=DE/O=Acme, Inc./CN=shop {number}/emailAddress=a@shop.test");
        let extensions =
            format!("-addext|basicConstraints=CA:FALSE|-addext|subjectAltName=DNS:{number}.test");
        openssl(&format!(
            "{new}|-subj|{subject}|{extensions}|-CA|ca.pem|-CAkey|ca.key|-keyout|{number}.key|-out|{number}.pem"
        ))?;
        if let Some(flags) = shown_by.get(number) {
            let shown = openssl(&format!("x509|-noout|-in|{number}.pem|{flags}"))?;
            consumers.push(format!("c{number} = '{}'", shown.lines().last().unwrap_or_default()));
        }
    }
    let (port, filter) = (
        free_port()?,
        format!("{{ use = 'client-cert', consumers = {{ {} }} }}", consumers.join(", ")),
    );
    let tls = format!("{TLS}\ntls.client-ca = 'ca.pem'\ntls.client-auth = 'optional'");
    let _gateway = serve(rig, "client-cert", &config(port, &tls, upstream, &filter))?;
    let anonymous = || {
        Call::get(&format!("https://localhost:{port}/app"))
            .option("--cacert", rig.folder.join("cert.pem"))
    };
    let holding = |number: usize| {
        let file = |kind| rig.folder.join(format!("{number}.{kind}"));
        anonymous().option("--cert", file("pem")).option("--key", file("key"))
    };
    rig.check("a certificate is found by each line that OpenSSL prints of it", || {
        (0..shown_by.len())
            .try_for_each(|it| assert_backend_gets(&holding(it), &format!("x-consumer: c{it}")))
    })?;
    rig.check("an unlisted certificate gets 403, and a client without one 401", || {
        assert_status(&holding(shown_by.len()), 403)?;
        assert_status(&anonymous().header("x-consumer", "c0"), 401).map(drop)
    })
}

/// oauth2-proxy logs its user in by its own form, so that no identity provider is needed.
fn forward_auth(rig: &Rig, upstream: &str) -> Result<()> {
    let programs = conda::install(&rig.installed.join("conda"), &["oauth2-proxy=7"])?;
    let (port, proxy_port) = (free_port()?, free_port()?);
    HTPASSWD
        .command()
        .current_dir(&rig.folder)
        .args(["-cbB", "proxy.htpasswd", "ada", "secret"])
        .read()?;
    let mut proxy = std::process::Command::new(programs.join("oauth2-proxy"));
    proxy.current_dir(&rig.folder).arg(format!("--http-address=127.0.0.1:{proxy_port}"));
    proxy.args(
        "--provider=oidc --skip-oidc-discovery --oidc-issuer-url=http://127.0.0.1:1 \
         --login-url=http://127.0.0.1:1/login --redeem-url=http://127.0.0.1:1/token \
         --oidc-jwks-url=http://127.0.0.1:1/keys --client-id=shop --client-secret=secret \
         --cookie-secret=0123456789abcdef0123456789abcdef --cookie-secure=false --email-domain=* \
         --htpasswd-file=proxy.htpasswd --reverse-proxy --set-xauthrequest --skip-provider-button \
         --upstream=static://202"
            .split(' '),
    );
    let mut proxy = rig.start("oauth2-proxy", &mut proxy)?;
    proxy.wait_for_port(proxy_port)?;
    let asking = |path| {
        format!(
            "{{ use = 'forward-auth', upstream = 'auth', path = '{path}', copy-headers = 'X-Auth-Request-User' }}"
        )
    };
    let _gateway = serve(
        rig,
        "forward-auth",
        &format!(
            "{}[[routes]]\nid = 'api'\nmatch = {{ path = '/api/**' }}\n{upstream}\nfilters = [{}]
         [[routes]]\nid = 'login'\nmatch = {{ path = '/oauth2/**' }}\nupstream = 'auth'
         [upstreams.auth]\nendpoints = 'http://127.0.0.1:{proxy_port}'",
            config(port, "", upstream, &asking("/")),
            asking("/oauth2/auth"),
        ),
    )?;
    let url = |path| format!("http://127.0.0.1:{port}{path}");
    let forging = |path| Call::get(&url(path)).header("X-Auth-Request-User", "root");

    rig.check(
        "without a session, /oauth2/auth gives 401, and / a redirect that returns to the page",
        || {
            assert_status(&forging("/api/x"), 401)?;
            let answer = assert_status(&forging("/app/page?a=1").flag("--include"), 302)?;
            let location = answer
                .lines()
                .find(|it| it.starts_with("location: "))
                .context("there is no Location")?;
            ensure!(
                location.contains("/login?") && location.contains("%2Fapp%2Fpage%3Fa%3D1"),
                "it has {location}"
            );
            ensure!(
                answer.contains("set-cookie: _oauth2_proxy_csrf"),
                "it has no cookie: {answer}"
            );
            Ok(())
        },
    )?;
    let jar = rig.folder.join("cookies");
    rig.check("with a session, the backend gets the user that oauth2-proxy names", || {
        let login = Call::new("POST", &url("/oauth2/sign_in"))
            .option("--data", "username=ada&password=secret");
        assert_status(&login.option("--cookie-jar", &jar), 302)?;
        ["/api/x", "/app/page"].into_iter().try_for_each(|path| {
            assert_backend_gets(&forging(path).option("--cookie", &jar), "x-auth-request-user: ada")
        })
    })?;
    drop(proxy);
    rig.check("without oauth2-proxy, a session gets 503", || {
        assert_status(&forging("/api/x").option("--cookie", &jar), 503).map(drop)
    })
}
