//! What a certificate is known by, read alike from the gateway's properties and from what people type.

use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Identifier {
    /// SHA-256, in lower-case hex.
    Fingerprint(String),
    /// Such as `dns:shop.example`.
    AltName(String),
    /// Each attribute's type in upper case, and its value.
    Subject(Vec<(String, String)>),
}

impl Identifier {
    /// Takes what `openssl x509` prints too, in any of its forms.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        Self::fingerprint(text).or_else(|| Self::alt_name(text)).or_else(|| {
            let name = text.strip_prefix("subject=").unwrap_or(text).trim_start();
            match name.strip_prefix('/') {
                Some(name) => Self::subject(name, '/'),
                None => Self::subject(name, ','),
            }
        })
    }

    fn fingerprint(text: &str) -> Option<Self> {
        let text = text.to_ascii_lowercase();
        let labelled =
            ["sha256 fingerprint=", "sha256:"].iter().find_map(|it| text.strip_prefix(it));
        let digits = labelled.unwrap_or(&text).replace(':', "");
        let is_hash = digits.len() == 64 && digits.bytes().all(|it| it.is_ascii_hexdigit());
        is_hash.then_some(Self::Fingerprint(digits))
    }

    pub(crate) fn alt_name(text: &str) -> Option<Self> {
        let (kind, name) = text.split_once(':').filter(|(_, name)| !name.is_empty())?;
        Some(Self::AltName(match kind.to_ascii_lowercase().as_str() {
            "dns" => format!("dns:{}", name.to_ascii_lowercase()),
            "ip" | "ip address" => format!("ip:{}", name.parse::<IpAddr>().ok()?),
            kind @ ("uri" | "email") => format!("{kind}:{name}"),
            _ => return None,
        }))
    }

    pub(crate) fn subject(text: &str, separator: char) -> Option<Self> {
        let attribute = |part: &str| {
            let (kind, value) = part.split_once('=')?;
            let kind = kind.trim().to_ascii_uppercase();
            let is_type =
                !kind.is_empty() && kind.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'.');
            let kind = if matches!(&*kind, "E" | "EMAILADDRESS") { "EMAIL".into() } else { kind };
            is_type.then(|| (kind, unescape(value.trim())))
        };
        let plus = if separator == ',' { '+' } else { separator };
        split(text, separator)
            .flat_map(|part| split(part, plus))
            .map(attribute)
            .collect::<Option<_>>()
            .map(Self::Subject)
    }

    /// RFC 4514 writes a subject from its end, and OpenSSL from its start.
    pub(crate) fn reversed(&self) -> Option<Self> {
        let Self::Subject(attributes) = self else { return None };
        Some(Self::Subject(attributes.iter().rev().cloned().collect()))
    }
}

/// Splits at each separator that is neither escaped nor in quotes.
pub(crate) fn split(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_escaped, mut is_quoted) = (false, false);
    text.split(move |next| {
        let is_plain = !std::mem::take(&mut is_escaped);
        is_escaped = is_plain && next == '\\';
        is_quoted ^= is_plain && next == '"';
        is_plain && !is_quoted && next == separator
    })
}

/// Drops quotes, and reads `\,` and `\2C`.
pub(crate) fn unescape(text: &str) -> String {
    let (mut bytes, mut rest) = (Vec::with_capacity(text.len()), text.as_bytes());
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    while let [first, after @ ..] = rest {
        let (byte, after) = match (first, after) {
            (b'\\', [high, low, after @ ..])
                if let Some((high, low)) = digit(high).zip(digit(low)) =>
            {
                (Some((high * 16 + low) as u8), after)
            }
            (b'\\', [escaped, after @ ..]) => (Some(*escaped), after),
            (b'"', _) => (None, after),
            _ => (Some(*first), after),
        };
        bytes.extend(byte);
        rest = after;
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
