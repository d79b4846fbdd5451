//! The insides of lists, tables and choices.

use std::vec;

use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error as _, MapAccess, SeqAccess, VariantAccess,
    Visitor, value::StrDeserializer,
};
use toml::{
    Spanned,
    de::{DeString, DeTable, DeValue},
};

use super::{Fault, Findings, Place, Reader};

/// The one of `known` that `word` is, but for capitals and what stands between its parts.
pub fn spelling(word: &str, known: &[&'static str]) -> Option<&'static str> {
    let letters = |word: &str| word.to_lowercase().replace(['-', '_', ' '], "");
    let wanted = letters(word);
    let exact = known.iter().find(|&&one| one == word);
    exact
        .or_else(|| known.iter().find(|one| letters(one) == wanted))
        .copied()
}

pub(super) struct Items<'a, 'de> {
    items: std::iter::Enumerate<vec::IntoIter<Spanned<DeValue<'de>>>>,
    place: Place,
    findings: &'a mut Findings,
}

impl<'a, 'de> Items<'a, 'de> {
    pub fn new(
        items: Vec<Spanned<DeValue<'de>>>,
        place: Place,
        findings: &'a mut Findings,
    ) -> Self {
        Self {
            items: items.into_iter().enumerate(),
            place,
            findings,
        }
    }
}

impl<'de> SeqAccess<'de> for Items<'_, 'de> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let Some((index, item)) = self.items.next() else {
            return Ok(None);
        };
        let reader = Reader::new(item, self.place.join(index), self.findings);
        reader.read(seed).map(Some)
    }
}

struct Entry<'de> {
    key: String,
    offset: usize,
    value: Spanned<DeValue<'de>>,
}

impl<'de> Entry<'de> {
    fn new(
        key: &Spanned<DeString<'de>>,
        value: Spanned<DeValue<'de>>,
        known: &[&'static str],
    ) -> Self {
        let word = key.get_ref().as_ref();
        let first = value.get_ref().get(0).unwrap_or(&value);
        // `[[interfaces]]` and `[[classes]]`.
        let singular = || {
            let stems = ["s", "es"].iter().filter_map(|end| word.strip_suffix(end));
            let mut stems = stems.filter(|_| first.get_ref().is_table());
            stems.find_map(|stem| spelling(stem, known))
        };
        let name = spelling(word, known).or_else(singular);
        Self {
            key: name.unwrap_or(word).into(),
            offset: key.span().start,
            value,
        }
    }
}

pub(super) struct Entries<'a, 'de> {
    entries: vec::IntoIter<Entry<'de>>,
    /// The one whose key has been read, and whose value comes next.
    current: Option<Entry<'de>>,
    place: Place,
    findings: &'a mut Findings,
}

impl<'a, 'de> Entries<'a, 'de> {
    pub fn new(
        table: DeTable<'de>,
        known: &[&'static str],
        place: Place,
        findings: &'a mut Findings,
    ) -> Self {
        let entry = |(key, value)| Entry::new(&key, value, known);
        let mut entries: Vec<_> = table.into_iter().map(entry).collect();
        // So that the fault which is told is the file's first.
        entries.sort_by_key(|entry| entry.offset);
        Self {
            entries: entries.into_iter(),
            current: None,
            place,
            findings,
        }
    }
}

impl<'de> MapAccess<'de> for Entries<'_, 'de> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        self.current = self.entries.next();
        let Some(entry) = &self.current else {
            return Ok(None);
        };
        let key = seed.deserialize(StrDeserializer::<Fault>::new(&entry.key));
        key.map(Some)
            .map_err(|fault| fault.or_at(entry.offset, &self.place))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        let entry = self.current.take();
        let entry = entry.ok_or_else(|| Fault::custom("a value has no key"))?;
        Reader::new(entry.value, self.place.join(entry.key), self.findings).read(seed)
    }
}

/// A choice, such as an engine or a discipline.
pub(super) struct Variant<'a, 'de> {
    pub name: String,
    pub settings: Reader<'a, 'de>,
}

impl<'de> EnumAccess<'de> for Variant<'_, 'de> {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<(S::Value, Self), Fault> {
        let choice = seed.deserialize(StrDeserializer::<Fault>::new(&self.name))?;
        Ok((choice, self))
    }
}

impl<'de> VariantAccess<'de> for Variant<'_, 'de> {
    type Error = Fault;

    fn unit_variant(self) -> Result<(), Fault> {
        match &self.settings.value {
            DeValue::Table(table) if table.is_empty() => Ok(()),
            DeValue::Array(items) if items.is_empty() => Ok(()),
            _ => Err(Fault::custom(format!(
                "{0} has no settings: write \"{0}\"",
                self.name
            ))),
        }
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, Fault> {
        self.settings.read(seed)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _len: usize, visitor: V) -> Result<V::Value, Fault> {
        self.settings.deserialize_seq(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        self.settings.deserialize_struct("", keys, visitor)
    }
}
