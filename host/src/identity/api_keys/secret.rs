//! Makes a new key.

use aws_lc_rs::rand;

use crate::state::StateError;

const PREFIX: &str = "gw_";
const ALPHABET: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// 43 base-62 characters hold 256 bits.
const RANDOM_CHARACTERS: usize = 43;

pub(super) fn generate() -> Result<String, StateError> {
    let mut key = String::from(PREFIX);
    while key.len() < PREFIX.len() + RANDOM_CHARACTERS {
        let mut byte = [0];
        rand::fill(&mut byte)
            .map_err(|_| StateError::Unavailable("the system gives no random numbers".into()))?;
        // Values 62 and 63 are skipped, so that all characters are equally likely.
        key.extend(ALPHABET.get(usize::from(byte[0] % 64)).copied().map(char::from));
    }
    Ok(key)
}
