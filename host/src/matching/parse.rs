//! Deserialization helpers for the parts of a condition.

use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;

use serde::de::{self, Deserialize, Deserializer, IntoDeserializer, SeqAccess, Visitor};

/// Reads a string and parses it inside the visitor, so that an error points at that string.
pub(super) fn from_text<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    expecting: &'static str,
    parse: fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    struct Text<T>(&'static str, fn(&str) -> Result<T, String>);

    impl<T> Visitor<'_> for Text<T> {
        type Value = T;

        fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
            formatter.write_str(self.0)
        }

        fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
            self.1(text).map_err(E::custom)
        }
    }

    deserializer.deserialize_str(Text(expecting, parse))
}

/// Alternatives, of which one must match. Only the default, for a missing key, is empty.
#[derive(Debug, Clone)]
pub(super) struct AnyOf<T>(Vec<T>);

impl<T> AnyOf<T> {
    /// Whether the key is missing, or an alternative passes `test`.
    pub(super) fn allows(&self, test: impl FnMut(&T) -> bool) -> bool {
        self.is_empty() || self.iter().any(test)
    }

    /// Whether this allows all that `other` does, given that relation between alternatives.
    pub(super) fn covers(&self, other: &Self, covers: impl Fn(&T, &T) -> bool) -> bool {
        self.is_empty()
            || !other.is_empty()
                && other.iter().all(|theirs| self.iter().any(|ours| covers(ours, theirs)))
    }
}

impl<T> Default for AnyOf<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Deref for AnyOf<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<T: fmt::Display> fmt::Display for AnyOf<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        for (index, alternative) in self.iter().enumerate() {
            write!(formatter, "{}{alternative}", if index == 0 { "" } else { " or " })?;
        }
        Ok(())
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for AnyOf<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct List<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for List<T> {
            type Value = Vec<T>;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a string or a list of strings")
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
                Ok(vec![T::deserialize(text.into_deserializer())?])
            }

            fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
                non_empty_list(list)
            }
        }

        deserializer.deserialize_seq(List(PhantomData)).map(Self)
    }
}

pub(super) fn non_empty_list<'de, T: Deserialize<'de>, A: SeqAccess<'de>>(
    mut list: A,
) -> Result<Vec<T>, A::Error> {
    let mut items = Vec::with_capacity(list.size_hint().unwrap_or(0));
    while let Some(item) = list.next_element()? {
        items.push(item);
    }
    if items.is_empty() {
        return Err(de::Error::custom(
            "an empty list matches no request; add a value or remove the key",
        ));
    }
    Ok(items)
}
