//! Notes that the filters of one request share.

use std::borrow::Cow;

const MAX_NAME_BYTES: usize = 128;
const MAX_VALUE_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, Default)]
pub(crate) struct Attributes(Vec<(Cow<'static, str>, String)>);

impl Attributes {
    pub(crate) const MAX_COUNT: usize = 64;

    /// Whether the attribute says who the caller is.
    pub(crate) fn is_identity(name: &str) -> bool {
        matches!(name.split('.').next(), Some("subject" | "consumer"))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    /// Fails with the bound that would be passed.
    pub(crate) fn set(
        &mut self,
        name: Cow<'static, str>,
        value: String,
    ) -> Result<(), &'static str> {
        if name.len() > MAX_NAME_BYTES || value.len() > MAX_VALUE_BYTES {
            return Err("an attribute's name may have 128 bytes, and its value 16 KiB");
        }
        if let Some((_, old)) = self.0.iter_mut().find(|(known, _)| *known == name) {
            *old = value;
        } else if self.0.len() < Self::MAX_COUNT {
            self.0.push((name, value));
        } else {
            return Err("a request may have 64 attributes");
        }
        Ok(())
    }

    pub(crate) fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, value.as_str()))
    }
}
