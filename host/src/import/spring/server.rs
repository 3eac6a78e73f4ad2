//! `server.*`: the listener, its TLS, and the proxies before it.

use toml::{Table, Value};

use super::GATEWAY;
use super::output::{Document, Entry, Section, TableExt, one_or_list, table};
use super::remark::Translated;
use super::setting::Setting;
use super::text::Text;

/// Whether any proxy is trusted.
pub(super) fn translate(root: Setting<'_>, document: &mut Document) -> bool {
    let server = root.at("server");
    document.tables.push(listener(root));
    let mut section = Section::new("[server]", server);
    section.set("reserved-headers", Vec::<Value>::new(), server).reason = Some(
        "Spring lets clients send X-User-Id and the like. A filter still reserves what it sets.",
    );
    let proxies = root.at(GATEWAY).at("trusted-proxies");
    let ranges = proxies.read(address_ranges);
    let strategy = server.at("forward-headers-strategy");
    if strategy.read(Text::word).is_some_and(|word| word != "none") && ranges.is_none() {
        strategy.todo("forwarding headers are believed only from `trusted-proxies`; list them");
    }
    section.set_some("trusted-proxies", ranges.map(one_or_list), proxies);
    let drain = root.at("spring.lifecycle.timeout-per-shutdown-phase");
    section.set_some("drain-timeout", drain.read(|text| text.duration("ms")), drain);
    let head = server.at("max-http-request-header-size").or(server.at("max-http-header-size"));
    section.set_some(
        "limits",
        head.read(Text::size).map(|size| table!("header-bytes" => size)),
        head,
    );
    let idle = server.at("netty.idle-timeout");
    let timeouts = idle.read(|text| text.duration("ms")).map(|idle| table!("idle" => idle));
    section.set_some("timeouts", timeouts, idle);
    let context_path = server.at("servlet.context-path");
    if context_path.node.is_some_and(|it| it.value.as_deref() == Some("/")) {
        context_path.mark_read();
    }
    // HTTP/2 and draining are always on.
    server.mark_all_read(&["http2", "shutdown"]);
    let trusts_proxies = section.has("trusted-proxies");
    document.tables.push(section);
    trusts_proxies
}

/// `server.compression`, as a filter. Spring knows only gzip.
pub(super) fn compression(root: Setting<'_>) -> Option<Entry> {
    const TYPES: &str = "text/html, text/xml, text/plain, text/css, text/javascript, \
        application/javascript, application/json, application/xml";
    let settings = root.at("server.compression");
    settings.mark_read();
    settings.at("enabled").flag().filter(|is_on| *is_on)?;
    let types = Some(settings.at("mime-types").list()).filter(|types| !types.is_empty());
    let entry = table!(
        "use" => "compress",
        "encodings" => "gzip",
        "types" => types.unwrap_or_else(|| settings.literal(TYPES).split_at_commas()),
        "min-size" => settings.at("min-response-size").read(Text::size).unwrap_or("2KiB".into()),
    );
    Some(Entry::filter(entry, settings))
}

fn listener(root: Setting<'_>) -> Section {
    let (server, ssl) = (root.at("server"), root.at("server.ssl"));
    let mut section = Section::new("[[listeners]]", server);
    let port = server.at("port").read(|port| {
        let is_fit = port.by_default().is_none_or(|port| port.parse::<u16>().is_ok());
        is_fit
            .then(|| port.value.clone())
            .ok_or_else(|| port.refuse("expected a port; 8080 is written"))
    });
    let host = server.at("address").read(|host| match host.by_default() {
        Some(known) if known.parse::<std::net::Ipv6Addr>().is_ok() => {
            Ok(format!("[{}]", host.value))
        }
        Some(known) if known != "localhost" && known.parse::<std::net::Ipv4Addr>().is_err() => {
            host.todo("address: expected an IP address; 127.0.0.1 is written");
            Ok("127.0.0.1".into())
        }
        _ => Ok(host.clone().like("0.0.0.0").value),
    });
    let address =
        format!("{}:{}", host.as_deref().unwrap_or("0.0.0.0"), port.as_deref().unwrap_or("8080"));
    section.set("address", address, server.at("port"));
    if !ssl.is_set() || ssl.at("enabled").flag() == Some(false) {
        ssl.mark_read();
        return section;
    }
    let bundle = ssl.at("bundle").text().map(|name| root.at("spring.ssl.bundle.pem").child(&name));
    let file = |key: &str, in_bundle: &str| {
        let setting = bundle.map_or(ssl.at(key), |bundle| bundle.at(in_bundle));
        setting.text().as_ref().map(Text::file)
    };
    let cert = file("certificate", "keystore.certificate");
    let pem = cert.zip(file("certificate-private-key", "keystore.private-key"));
    let is_pem = pem.is_some();
    let (cert, key) = pem.unwrap_or_else(|| ("cert.pem".into(), "key.pem".into()));
    let mut tls = table!("certificates" => vec![table!("cert" => cert, "key" => key)]);
    let client_auth = ssl.at("client-auth").read(Text::word).filter(|word| word != "none");
    if let Some(word) = client_auth {
        let ca = file("trust-certificate", "truststore.certificate");
        tls.set("client-ca", ca.unwrap_or("client-ca.pem".into()));
        tls.set_some("client-auth", (word == "want").then_some("optional"));
    }
    if !is_pem {
        ssl.mark_read();
        ssl.todo(
            "the gateway reads PEM files, and no Java key store; make them with `openssl pkcs12 \
             -nokeys` and `openssl pkcs12 -nocerts -nodes`",
        );
    }
    section.set("tls", tls, ssl).is_commented_out = !is_pem;
    if !is_pem {
        keep_to_loopback(&mut section);
    }
    section
}

/// For a listener that should have TLS and has none yet.
pub(super) fn keep_to_loopback(listener: &mut Section) {
    let Some(entry) = listener.entries.iter_mut().find(|entry| entry.key == "address") else {
        return;
    };
    let port = entry.value.as_ref().and_then(|address| address.as_str()?.rsplit(':').next());
    entry.value = Some(format!("127.0.0.1:{}", port.unwrap_or("8443")).into());
    entry.reason = Some("TODO: Loopback only, until `tls` is set.");
}

/// `httpclient.ssl`
pub(super) fn client_tls(ssl: Setting<'_>) -> Option<Table> {
    let mut tls = Table::new();
    tls.set_some(
        "verify",
        ssl.at("use-insecure-trust-manager").flag().filter(|it| *it).map(|_| false),
    );
    let trusted = ssl.at("trusted-x509-certificates").list();
    if let [_, second, ..] = &trusted[..] {
        second.todo("`ca` is one file; add the other certificates to the first");
    }
    tls.set_some("ca", trusted.first().map(Text::file));
    Some(tls).filter(|tls| !tls.is_empty())
}

/// From a regex whose alternatives are IPv4 addresses, with wildcards for the last numbers.
fn address_ranges(regex: &Text<'_>) -> Translated<Vec<String>> {
    let mut ranges = Vec::new();
    for alternative in regex.fixed()?.split('|').map(|it| it.trim().trim_matches(['^', '$'])) {
        let wildcards = [r"\d{1,3}", r"\d+", r"\d*", "[0-9]{1,3}", "[0-9]+", ".*", ".+"];
        // An escaped dot must not be taken for the start of a wildcard.
        let plain = alternative.replace(r"\.", "/");
        let plain =
            wildcards.iter().fold(plain, |text, any| text.replace(any, "*")).replace('/', ".");
        let parts: Vec<&str> = plain.split('.').collect();
        let numbers: Vec<u8> = parts.iter().map_while(|part| part.parse().ok()).collect();
        let rest = &parts[numbers.len()..];
        match numbers.len() {
            _ if plain.parse::<std::net::IpAddr>().is_ok() => ranges.push(plain),
            0 if rest == ["*"] => ranges.extend(["0.0.0.0/0".into(), "::/0".into()]),
            known @ ..4 if !rest.is_empty() && rest.iter().all(|part| *part == "*") => {
                let octets = std::array::from_fn(|at| numbers.get(at).copied().unwrap_or(0));
                ranges.push(format!("{}/{}", std::net::Ipv4Addr::from(octets), known * 8));
            }
            _ => return Err(regex.refuse("write the regex as a list of addresses and ranges")),
        }
    }
    Ok(ranges)
}
