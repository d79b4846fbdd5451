//! Hands parsed TOML to serde. It knows which type is wanted, so it can take a value that was
//! typed as another: `1000` for a name, `"200"` for a number, one item for a list.

mod access;
mod scalar;

use serde::de::{DeserializeSeed, Deserializer, Error as _, IntoDeserializer, Visitor};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use self::access::{Entries, Items, Variant};
use super::{
    document::Findings,
    doubt,
    fault::{Fault, Place, Problem},
};

/// How the `toml` crate's date starts the name under which it asks for its value.
const TOML_DATE: &str = "$__toml";

pub(super) struct Reader<'a, 'de> {
    value: DeValue<'de>,
    offset: usize,
    place: Place,
    findings: &'a mut Findings,
}

impl<'a, 'de> Reader<'a, 'de> {
    pub fn root(value: Spanned<DeValue<'de>>, findings: &'a mut Findings) -> Self {
        Self::new(value, Place::default(), findings)
    }

    fn new(value: Spanned<DeValue<'de>>, place: Place, findings: &'a mut Findings) -> Self {
        let offset = value.span().start;
        findings.locate(place.as_str(), offset);
        Self {
            value: value.into_inner(),
            offset,
            place,
            findings,
        }
    }

    /// Reads the value, and gives a fault its place.
    pub fn read<S: DeserializeSeed<'de>>(mut self, seed: S) -> Result<S::Value, Fault> {
        let text = scalar::text(&self.value);
        self.warn(text.and_then(|text| doubt::of_any(&self.place.dotted(), &text)));
        let offset = self.offset;
        let place = self.place.clone();
        let outcome = seed.deserialize(self);
        outcome.map_err(|fault| fault.or_at(offset, &place))
    }

    fn warn(&mut self, doubt: Option<String>) {
        if let Some(doubt) = doubt {
            let message = format!("`{}`: {doubt}", self.place.key());
            self.findings.warn(self.offset, message);
        }
    }

    fn spanned(&self, value: DeValue<'de>) -> Spanned<DeValue<'de>> {
        Spanned::new(self.offset..self.offset, value)
    }

    fn wrong_kind(&self, wanted: String) -> Fault {
        let found = match &self.value {
            DeValue::Array(_) => "a list".into(),
            DeValue::Table(_) => "a table".into(),
            other => scalar::text(other).map_or("a date".into(), |text| format!("{text:?}")),
        };
        Problem::WrongKind { found, wanted }.into()
    }

    fn date<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let date = match &self.value {
            DeValue::Datetime(date) => Some(*date),
            DeValue::String(text) => text.trim().parse().ok(),
            _ => None,
        };
        let wanted = "a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z";
        let date = date.ok_or_else(|| self.wrong_kind(wanted.into()))?;
        let value = self.spanned(DeValue::Datetime(date));
        let outcome = value.into_deserializer().deserialize_any(visitor);
        outcome.map_err(|error| Fault::custom(error.message()))
    }

    fn whole_number<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match scalar::whole_number(&self.value) {
            Some(number) => visit_whole(number, visitor),
            None => self.deserialize_any(visitor),
        }
    }
}

fn visit_whole<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Result<V::Value, Fault> {
    match (i64::try_from(number), u64::try_from(number)) {
        (Ok(number), _) => visitor.visit_i64(number),
        (_, Ok(number)) => visitor.visit_u64(number),
        _ => Err(Fault::custom(format!("{number} is too large"))),
    }
}

macro_rules! whole_numbers {
    ($($method:ident)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
            self.whole_number(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_, 'de> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let too_large = || Fault::custom("the number is too large");
        match self.value {
            DeValue::String(text) => visitor.visit_str(&text),
            DeValue::Boolean(value) => visitor.visit_bool(value),
            DeValue::Integer(_) => {
                let number = scalar::whole_number(&self.value).ok_or_else(too_large)?;
                visit_whole(number, visitor)
            }
            DeValue::Float(number) => {
                visitor.visit_f64(number.as_str().parse().map_err(|_| too_large())?)
            }
            DeValue::Datetime(_) => self.date(visitor),
            DeValue::Array(items) => {
                let items = items.into_iter().collect();
                visitor.visit_seq(Items::new(items, self.place, self.findings))
            }
            DeValue::Table(table) => {
                visitor.visit_map(Entries::new(table, &[], self.place, self.findings))
            }
        }
    }

    whole_numbers! {
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
    }

    fn deserialize_f64<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        let text = scalar::text(&self.value).unwrap_or_default();
        let key = self.place.key();
        let number = scalar::number(key, &text).map_err(Fault::custom)?;
        self.warn(doubt::of_number(key, &text));
        match number {
            Some(number) => visitor.visit_f64(number),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match scalar::text(&self.value).and_then(|text| super::syntax::truth(&text)) {
            Some(value) => visitor.visit_bool(value),
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_string(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(mut self, visitor: V) -> Result<V::Value, Fault> {
        // The digits that the parser gives us are not those that were typed: it drops each `_`.
        if self.place.key() == "secret" && !self.value.is_str() {
            return Err(Fault::custom("put the secret in quotes"));
        }
        let is_text = self.value.is_str() || self.value.is_integer();
        match scalar::text(&self.value).filter(|_| is_text) {
            Some(text) => {
                self.warn(doubt::of_text(&self.place.dotted(), &text));
                visitor.visit_string(text)
            }
            None => self.deserialize_any(visitor),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_some(self)
    }

    /// The units of `intserv` ask for their values under the names of their types.
    fn deserialize_newtype_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let text = scalar::text(&self.value).unwrap_or_default();
        let key = self.place.key();
        self.warn(match name {
            "Rate" => doubt::of_rate(key, &text),
            "Bytes" => doubt::of_size(key, &text),
            "Duration" => doubt::of_duration(&text),
            _ => None,
        });
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let items = match &self.value {
            DeValue::Array(_) => return self.deserialize_any(visitor),
            DeValue::String(text) if text.trim().is_empty() => {
                return Err(self.wrong_kind("a list, which is [] when empty".into()));
            }
            DeValue::String(text) => {
                let item = |text: &str| DeValue::String(text.trim().to_owned().into());
                let items = text.split(',').map(item);
                items.map(|item| self.spanned(item)).collect()
            }
            one => vec![self.spanned(one.clone())],
        };
        visitor.visit_seq(Items::new(items, self.place, self.findings))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        mut self,
        name: &'static str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        if name.starts_with(TOML_DATE) {
            return self.date(visitor);
        }
        let header = self.place.header();
        let table = match self.value {
            DeValue::Table(table) => table,
            DeValue::Array(ref items) => match &items[..] {
                [only] if only.get_ref().is_table() => {
                    self.value = only.get_ref().clone();
                    return self.deserialize_struct(name, keys, visitor);
                }
                [_, second, ..] if items.iter().all(|item| item.get_ref().is_table()) => {
                    let fault = format!("a file has one {header}: put all its keys below that");
                    return Err(Fault::custom(fault).or_at(second.span().start, &self.place));
                }
                // serde fills a table's keys from a list, in order, and files may rely on that.
                _ => {
                    let keys = keys.join(", ");
                    self.warn(Some(format!(
                        "the list is read as {keys}, in that order: write each key, below {header}"
                    )));
                    return self.deserialize_any(visitor);
                }
            },
            _ => {
                return Err(Fault::custom(format!(
                    "`{}` is a table: write a line {header}, and below it its keys: {}",
                    self.place.key(),
                    keys.join(", ")
                )));
            }
        };
        visitor.visit_map(Entries::new(table, keys, self.place, self.findings))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _name: &'static str,
        names: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let only = self.value.as_table().filter(|table| table.len() == 1);
        let (word, settings) = match (&self.value, only.and_then(|table| table.iter().next())) {
            (_, Some((key, settings))) => (key.get_ref().to_string(), settings.clone()),
            // A name alone takes the default of each setting.
            (DeValue::String(word), _) => {
                let settings = self.spanned(DeValue::Table(DeTable::new()));
                (word.to_string(), settings)
            }
            _ => return Err(self.wrong_kind(format!("one of {}", names.join(", ")))),
        };
        let name = access::spelling(&word, names).map_or(word, String::from);
        let settings = Reader::new(settings, self.place.join(&name), self.findings);
        visitor.visit_enum(Variant { name, settings })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        f32 char bytes byte_buf map unit unit_struct tuple_struct tuple identifier
    }
}
