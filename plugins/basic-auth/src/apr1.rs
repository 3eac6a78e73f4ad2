//! Apache's variant of md5crypt, which `htpasswd` writes by default.

use md5::{Digest, Md5};

pub(crate) const PREFIX: &str = "$apr1$";
const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// The 22 characters that follow the salt.
pub(crate) fn hash(password: &[u8], salt: &[u8]) -> Vec<u8> {
    let inner = Md5::digest([password, salt, password].concat());
    let mut first = [password, PREFIX.as_bytes(), salt].concat();
    first.extend(inner.iter().cycle().take(password.len()));
    let lengths = std::iter::successors(Some(password.len()), |rest| Some(rest >> 1));
    first.extend(lengths.take_while(|rest| *rest > 0).map(|rest| match rest % 2 {
        1 => 0,
        _ => password[0],
    }));

    let mut sum = Md5::digest(first);
    for round in 0..1000 {
        let (start, end) = if round % 2 == 1 { (password, &sum[..]) } else { (&sum[..], password) };
        let salt = if round % 3 == 0 { &[] } else { salt };
        let middle = if round % 7 == 0 { &[] } else { password };
        sum = [start, salt, middle, end].iter().fold(Md5::new(), Md5::chain_update).finalize();
    }

    let groups: [&[usize]; 6] =
        [&[0, 6, 12], &[1, 7, 13], &[2, 8, 14], &[3, 9, 15], &[4, 10, 5], &[11]];
    let spell = |group: &[usize]| {
        let bits = group.iter().fold(0, |bits, &at| bits << 8 | usize::from(sum[at]));
        (0..=group.len()).map(move |place| ALPHABET[bits >> (6 * place) & 63])
    };
    groups.into_iter().flat_map(spell).collect()
}
