//! The users of an htpasswd file, and their hashes.

use std::cell::Cell;
use std::collections::HashMap;

use gatewright_plugin_common::consumer::is_fit_name;
use gatewright_sdk::prelude::*;
use subtle::ConstantTimeEq;

use crate::apr1;

/// This takes about two seconds of CPU, and each step doubles it.
const MAX_BCRYPT_COST: u32 = 14;

pub(crate) struct Users {
    by_name: HashMap<String, User>,
    /// The slowest hash. A password for an unknown name is tried against it, so that the time of the
    /// answer does not tell which names exist.
    pub(crate) decoy: Option<Hash>,
}

pub(crate) struct User {
    pub(crate) hash: Hash,
    /// The digest of the credentials that passed last.
    pub(crate) accepted: Cell<Option<[u8; 32]>>,
}

#[derive(Clone)]
pub(crate) struct Hash {
    pub(crate) text: String,
    /// bcrypt's, or 0 for apr1.
    cost: u32,
}

impl Users {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let mut by_name = HashMap::new();
        for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let refuse = |why| Error::setting("users", format_args!("line {number}: {why}"));
            // nginx allows a comment as the third field.
            let mut fields = line.split(':');
            let (Some(name), Some(hash)) =
                (fields.next().filter(|it| is_fit_name(it)), fields.next())
            else {
                return Err(refuse(
                    r#"expected NAME:HASH; to read a file, write "${file:users.htpasswd}""#,
                ));
            };
            let user =
                User { hash: Hash::parse(hash.trim()).map_err(refuse)?, accepted: Cell::default() };
            if by_name.insert(name.to_owned(), user).is_some() {
                return Err(refuse("an earlier line has the same name; remove one"));
            }
        }
        let hashes = by_name.values().map(|user| &user.hash);
        Ok(Self { decoy: hashes.max_by_key(|hash| (hash.cost, &hash.text)).cloned(), by_name })
    }

    pub(crate) fn named(&self, name: &str) -> Option<&User> {
        self.by_name.get(name)
    }
}

impl Hash {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let cost = match (split_apr1(text), text.parse::<bcrypt::HashParts>()) {
            (Some(_), _) => 0,
            (None, Ok(parts)) if (4..=MAX_BCRYPT_COST).contains(&parts.get_cost()) => {
                parts.get_cost()
            }
            (None, Ok(_)) => {
                return Err(
                    "bcrypt's cost must be from 4 to 14; set the password with `htpasswd -B -C 10`",
                );
            }
            (None, Err(_)) => {
                return Err("expected a bcrypt or apr1 hash; set the password with `htpasswd -B`");
            }
        };
        Ok(Self { text: text.into(), cost })
    }

    /// This is slow, on purpose.
    pub(crate) fn is_of(&self, password: &[u8]) -> bool {
        match split_apr1(&self.text) {
            Some((salt, sum)) => apr1::hash(password, salt.as_bytes()).ct_eq(sum.as_bytes()).into(),
            None => bcrypt::verify(password, &self.text).unwrap_or(false),
        }
    }
}

fn split_apr1(hash: &str) -> Option<(&str, &str)> {
    let parts = hash.strip_prefix(apr1::PREFIX)?.split_once('$');
    parts.filter(|(salt, sum)| salt.len() <= 8 && sum.len() == 22)
}
