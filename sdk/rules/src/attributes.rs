//! Named values that the filters of one request share.

use std::borrow::Cow;

pub const CONSUMER: &str = "consumer";
pub const SUBJECT: &str = "subject";
pub const ISSUER: &str = "subject.issuer";
pub const CLAIMS: &str = "subject.claims";
/// Where a filter leaves a credential to be rechecked while the request streams. No filter can read
/// it back.
pub const RECHECK: &str = "consumer.recheck";

const MAX_NAME_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Default)]
pub struct Attributes(Vec<(Cow<'static, str>, String)>);

impl Attributes {
    pub const MAX_COUNT: usize = 64;

    /// Whether the attribute says who the caller is.
    pub fn is_identity(name: &str) -> bool {
        matches!(name.split('.').next(), Some(SUBJECT | CONSUMER))
    }

    #[inline]
    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, name: &str) -> Option<&mut String> {
        self.0.iter_mut().find(|(known, _)| known == name).map(|(_, value)| value)
    }

    pub fn remove(&mut self, name: &str) {
        self.0.retain(|(known, _)| known != name);
    }

    /// Sets an attribute. The error describes the limit that would be exceeded.
    pub fn set(&mut self, name: Cow<'static, str>, value: String) -> Result<(), &'static str> {
        Self::check_size(&name, &value)?;
        if self.0.len() >= Self::MAX_COUNT && self.get(&name).is_none() {
            return Err("a request may have 64 attributes");
        }
        self.set_own(name, value);
        Ok(())
    }

    /// Sets one of the gateway's own attributes. It ignores the limits, so that filters cannot
    /// crowd it out.
    pub fn set_own(&mut self, name: impl Into<Cow<'static, str>>, value: String) {
        let name = name.into();
        match self.0.iter_mut().find(|(known, _)| *known == name) {
            Some((_, old)) => *old = value,
            None => self.0.push((name, value)),
        }
    }

    pub fn check_size(name: &str, value: &str) -> Result<(), &'static str> {
        match name.len() <= MAX_NAME_BYTES && value.len() <= MAX_VALUE_BYTES {
            true => Ok(()),
            false => Err("an attribute's name may have 128 bytes, and its value 16 KiB"),
        }
    }

    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, value.as_str()))
    }
}

/// The issuer of a subject that a plugin sets by itself. `basis` is the issuer of what it may
/// have derived the subject from.
pub fn issuer_for_plugin(plugin: &str, basis: Option<&str>) -> String {
    match basis {
        Some(basis) => format!("plugin:{plugin} {basis}"),
        None => format!("plugin:{plugin}"),
    }
}
