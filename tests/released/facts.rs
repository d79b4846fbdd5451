//! An interface as a set of lines, so that keeping it means holding each of the release's lines.

use std::collections::BTreeSet;

use crate::harness::Value;

#[derive(Debug, Default)]
pub struct Facts(BTreeSet<String>);

impl Facts {
    pub fn add(&mut self, fact: String) {
        self.0.insert(fact);
    }

    /// Adds `PATH`, `PATH TYPE` and `PATH = VALUE` for each leaf, so that a fixture can hold a field
    /// to as much as is interface. `[]` in a path stands for any element.
    pub fn add_json(&mut self, path: &str, value: &Value) {
        self.add(path.to_owned());
        let kind = match value {
            Value::Object(fields) => {
                for (name, field) in fields {
                    self.add_json(&format!("{path}.{name}"), field);
                }
                return;
            }
            Value::Array(elements) => {
                for element in elements {
                    self.add_json(&format!("{path}[]"), element);
                }
                "array"
            }
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
        };
        self.add(format!("{path} {kind}"));
        if !value.is_array() {
            self.add(format!("{path} = {value}"));
        }
    }

    /// Fails with each of the release's facts that no longer holds.
    #[track_caller]
    pub fn assert_keeps(&self, released: impl IntoIterator<Item = String>) {
        let gone: Vec<_> = released
            .into_iter()
            .filter(|fact| !self.0.contains(fact))
            .collect();
        assert!(
            gone.is_empty(),
            "the release had these, and today's build does not:\n{}",
            gone.join("\n")
        );
    }
}

impl IntoIterator for Facts {
    type Item = String;
    type IntoIter = std::collections::btree_set::IntoIter<String>;

    fn into_iter(self) -> Self::IntoIter {
        self.0.into_iter()
    }
}
