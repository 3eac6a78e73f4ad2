//! A serde deserializer over JSON that follows the rules of gateway.toml.

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeSeed, Error as _, MapAccess, SeqAccess, Unexpected, Visitor};
use serde_json::{Map, Value};

use super::mistake::{Mistake, as_key};

type Result<T> = std::result::Result<T, Mistake>;

#[derive(Clone, Copy)]
pub(super) struct Reader<'a>(pub(super) &'a Value);

impl<'a> Reader<'a> {
    fn expected(self, expected: &str) -> Mistake {
        let found = match self.0 {
            Value::Null => Unexpected::Unit,
            Value::Bool(_) => Unexpected::Bool(true),
            Value::Number(_) => Unexpected::Unsigned(0),
            Value::String(_) => Unexpected::Str(""),
            Value::Array(_) => Unexpected::Seq,
            Value::Object(_) => Unexpected::Map,
        };
        Mistake::invalid_type(found, &expected)
    }

    fn integer(self, min: i128, max: i128) -> Result<i128> {
        let integer = match self.0 {
            Value::Number(number) => number.as_i128(),
            Value::String(text) => text.trim().parse().ok(),
            _ => return Err(self.expected("a whole number")),
        };
        match integer {
            Some(integer) if integer < min => {
                Err(Mistake::custom(format_args!("expected a whole number of at least {min}")))
            }
            Some(integer) if integer > max => {
                Err(Mistake::custom(format_args!("expected a whole number of at most {max}")))
            }
            Some(integer) => Ok(integer),
            None => Err(Mistake::custom("expected a whole number")),
        }
    }

    fn table(self, fields: Option<&'static [&'static str]>) -> Result<Table<'a>> {
        match self.0 {
            Value::Object(entries) => Ok(Table::new(entries, fields)),
            _ => Err(self.expected("a table")),
        }
    }
}

macro_rules! integers {
    ($($method:ident $visit:ident $integer:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            let integer = self.integer(<$integer>::MIN.into(), <$integer>::MAX.into())?;
            visitor.$visit(integer as $integer)
        }
    )*};
}

macro_rules! same_as {
    ($target:ident: $($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> de::Deserializer<'de> for Reader<'_> {
    type Error = Mistake;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Value::Null => visitor.visit_unit(),
            Value::Bool(boolean) => visitor.visit_bool(*boolean),
            Value::Number(number) if number.is_u64() => self.deserialize_u64(visitor),
            Value::Number(number) if number.is_i64() => self.deserialize_i64(visitor),
            Value::Number(_) => self.deserialize_f64(visitor),
            Value::String(text) => visitor.visit_str(text),
            Value::Array(_) => self.deserialize_seq(visitor),
            Value::Object(_) => self.deserialize_map(visitor),
        }
    }

    integers! {
        deserialize_i8 visit_i8 i8,
        deserialize_i16 visit_i16 i16,
        deserialize_i32 visit_i32 i32,
        deserialize_i64 visit_i64 i64,
        deserialize_u8 visit_u8 u8,
        deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64,
    }

    same_as!(deserialize_i64: deserialize_i128);
    same_as!(deserialize_u64: deserialize_u128);
    same_as!(deserialize_f64: deserialize_f32);
    same_as!(deserialize_str: deserialize_string deserialize_char deserialize_identifier);
    same_as!(deserialize_any: deserialize_bytes deserialize_byte_buf deserialize_ignored_any);

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let number = match self.0 {
            Value::Number(number) => number.as_f64(),
            Value::String(text) => text.trim().parse().ok().filter(|it: &f64| it.is_finite()),
            _ => return Err(self.expected("a number")),
        };
        visitor.visit_f64(number.ok_or_else(|| Mistake::custom("expected a number"))?)
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let boolean = match self.0 {
            Value::Bool(boolean) => Some(*boolean),
            Value::String(text) => text.trim().parse().ok(),
            _ => None,
        };
        visitor.visit_bool(boolean.ok_or_else(|| Mistake::custom("expected `true` or `false`"))?)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        match self.0 {
            Value::String(text) => visitor.visit_str(text),
            _ => Err(self.expected("a string in quotes")),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_unit<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        if !self.0.is_null() {
            self.table(Some(&[]))?.next_key::<de::IgnoredAny>()?;
        }
        visitor.visit_unit()
    }

    fn deserialize_unit_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        self.deserialize_unit(visitor)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &str, visitor: V) -> Result<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        let (items, is_lone) = match self.0 {
            Value::Array(items) => (items.as_slice(), false),
            lone => (std::slice::from_ref(lone), true),
        };
        let mut list = List { items, read: 0, is_lone };
        let value = visitor.visit_seq(&mut list)?;
        if list.read < items.len() {
            return Err(Mistake::custom(format_args!("expected a list of {}", list.read)));
        }
        Ok(value)
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(
        self,
        _: &str,
        _: usize,
        visitor: V,
    ) -> Result<V::Value> {
        self.deserialize_seq(visitor)
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value> {
        visitor.visit_map(self.table(None)?)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        visitor.visit_map(self.table(Some(fields))?)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        match self.0 {
            Value::String(name) => visitor.visit_enum(StrDeserializer::new(name)),
            Value::Object(entries) if entries.len() == 1 => {
                visitor.visit_enum(Choice(Table::new(entries, None)))
            }
            _ => Err(self.expected("a name, or a table with one key")),
        }
    }
}

struct List<'a> {
    items: &'a [Value],
    read: usize,
    /// One value standing for a list has no index in the file.
    is_lone: bool,
}

impl<'de> SeqAccess<'de> for List<'_> {
    type Error = Mistake;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        let index = self.read;
        let Some(item) = self.items.get(index) else { return Ok(None) };
        self.read += 1;
        let place =
            |mistake: Mistake| if self.is_lone { mistake } else { mistake.under_index(index) };
        seed.deserialize(Reader(item)).map(Some).map_err(place)
    }
}

struct Table<'a> {
    entries: serde_json::map::Iter<'a>,
    /// The keys that a struct takes; a map takes any.
    fields: Option<&'static [&'static str]>,
    current: Option<(&'a String, &'a Value)>,
}

impl<'a> Table<'a> {
    fn new(entries: &'a Map<String, Value>, fields: Option<&'static [&'static str]>) -> Self {
        Self { entries: entries.iter(), fields, current: None }
    }

    fn read_value<T>(&mut self, read: impl FnOnce(Reader) -> Result<T>) -> Result<T> {
        let (key, value) = self.current.take().ok_or_else(|| Mistake::custom("expected a key"))?;
        read(Reader(value)).map_err(|mistake| mistake.under_key(key))
    }
}

impl<'de> MapAccess<'de> for Table<'_> {
    type Error = Mistake;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>> {
        self.current = self.entries.next();
        let Some((key, _)) = self.current else { return Ok(None) };
        let name = match self.fields {
            None => Ok(key.as_str()),
            Some(fields) => field_for(key, fields),
        };
        name.and_then(|name| seed.deserialize(Reader(&Value::from(name))))
            .map(Some)
            .map_err(|mistake| mistake.under_key(key))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value> {
        self.read_value(|value| seed.deserialize(value))
    }
}

fn field_for(key: &str, fields: &'static [&'static str]) -> Result<&'static str> {
    let field = fields.iter().find(|field| **field == key || as_key(field) == key);
    field.copied().ok_or_else(|| Mistake::unknown_field(key, fields))
}

/// An enum's variant with data, written as a table with one key.
struct Choice<'a>(Table<'a>);

impl<'de> de::EnumAccess<'de> for Choice<'_> {
    type Error = Mistake;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<(S::Value, Self)> {
        let variant = self.0.next_key_seed(seed)?;
        Ok((variant.ok_or_else(|| Mistake::custom("expected a key"))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Choice<'_> {
    type Error = Mistake;

    fn unit_variant(mut self) -> Result<()> {
        self.0.next_value()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value> {
        self.0.next_value_seed(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(mut self, _: usize, visitor: V) -> Result<V::Value> {
        self.0.read_value(|value| de::Deserializer::deserialize_seq(value, visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        mut self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value> {
        self.0.read_value(|value| visitor.visit_map(value.table(Some(fields))?))
    }
}
