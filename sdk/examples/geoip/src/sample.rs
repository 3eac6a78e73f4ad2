//! Writes a database for tests.

/// It has a node for each prefix of under `bits` bits, and 21 make a file of 20 MiB. The addresses below
/// 128.0.0.0 are in `country`, which has two letters.
pub(crate) fn database(bits: u32, country: &str) -> Vec<u8> {
    let text = |text: &str| [&[0x40 | text.len() as u8], text.as_bytes()].concat();
    let number = |number: u32| [&[0xc4][..], &number.to_be_bytes()].concat();
    let nodes = (1 << bits) - 1;
    let mut file = Vec::new();
    for child in 1..=2 * nodes {
        let is_listed = child < nodes + (1 << (bits - 1));
        let link = if child < nodes { child } else { nodes + 16 * u32::from(is_listed) };
        file.extend(link.to_be_bytes());
    }
    file.extend([0; 16]);
    file.extend(
        [vec![0xe1], text("country"), vec![0xe1], text("iso_code"), text(country)].concat(),
    );
    file.resize(file.len() + file.len() / 4, 0);
    file.extend(b"\xab\xcd\xefMaxMind.com\xe3");
    for (key, value) in [("node_count", nodes), ("record_size", 32), ("ip_version", 4)] {
        file.extend([text(key), number(value)].concat());
    }
    file
}
