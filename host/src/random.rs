//! Secrets that the gateway makes for itself.

use std::io;

/// `BYTES` bytes from the system's generator, in hexadecimal.
pub(crate) fn secret<const BYTES: usize>() -> io::Result<String> {
    let mut secret = [0; BYTES];
    aws_lc_rs::rand::fill(&mut secret)
        .map_err(|_| io::Error::other("the system gives no random numbers"))?;
    Ok(hex::encode(secret))
}
