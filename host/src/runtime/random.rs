//! Secrets that the gateway makes for itself.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::path::Path;

/// `BYTES` bytes from the system's generator, in hexadecimal.
pub(crate) fn secret<const BYTES: usize>() -> io::Result<String> {
    let mut secret = [0; BYTES];
    aws_lc_rs::rand::fill(&mut secret)
        .map_err(|_| io::Error::other("the system gives no random numbers"))?;
    Ok(hex::encode(secret))
}

/// Writes a new secret to a file that only its owner may read. The file appears whole, and is on the
/// disk when this returns. If two gateways race, the first one's file stays.
pub(crate) fn create_secret_file(path: &Path) -> io::Result<()> {
    let folder = path.parent().ok_or(ErrorKind::InvalidInput)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    writeln!(draft, "{}", secret::<32>()?)?;
    draft.as_file().sync_all()?;
    match draft.persist_noclobber(path) {
        Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
        _ => File::open(folder)?.sync_all(),
    }
}

/// The crypto library seeds its generator on first use, which takes tens of milliseconds. If that
/// use were a TLS handshake inside a filter's call, the filter would pass its `limits.cpu`.
pub(crate) fn seed_in_the_background() -> io::Result<()> {
    std::thread::Builder::new().name("seed".into()).spawn(secret::<1>).map(drop)
}
