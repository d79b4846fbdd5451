//! Tables as values, and the changes that turn one such value into another.

use std::collections::{BTreeMap, BTreeSet};

use qos_netlink::nft::{Batch, Element, Expression, Family, Hook, Set, Table};

pub type Rule = Vec<Expression>;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Chain {
    pub hook: Option<Hook>,
    pub rules: Vec<Rule>,
}

/// Who fills a set.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Contents {
    /// The index, or the rules.
    Open,
    /// It has just these.
    Fixed(Vec<Element>),
}

/// One table for each family in use, all of one name. A name keeps its type and its hook.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Ruleset {
    pub families: BTreeSet<Family>,
    pub sets: BTreeMap<(Family, String), (Set, Contents)>,
    pub chains: BTreeMap<(Family, String), Chain>,
}

impl Ruleset {
    pub fn add_set(&mut self, family: Family, name: &str, set: Set, contents: Contents) {
        self.families.insert(family);
        self.sets.insert((family, name.into()), (set, contents));
    }

    pub fn add_chain(&mut self, family: Family, name: &str, hook: Option<Hook>, rules: Vec<Rule>) {
        self.families.insert(family);
        let chain = Chain { hook, rules };
        self.chains.insert((family, name.into()), chain);
    }

    /// Adds to `batch` what turns the tables called `name` from `old` into these.
    pub fn replace(&self, old: &Self, name: &str, batch: &mut Batch) {
        let table = |family| Table { family, name };
        for &family in self.families.difference(&old.families) {
            batch.add_table(table(family));
        }
        for (id @ (family, name), (set, contents)) in &self.sets {
            match old.sets.get(id) {
                None => batch.add_set(table(*family), name, set),
                Some((_, had)) if had != contents => batch.flush_set(table(*family), name),
                Some(_) => continue,
            }
            if let Contents::Fixed(elements) = contents {
                batch.add_elements(table(*family), name, elements);
            }
        }

        // Rules go before what they refer to is removed, and come after it has been added.
        for (id @ (family, name), chain) in &old.chains {
            if self.chains.get(id) != Some(chain) {
                batch.flush_chain(table(*family), name);
            }
        }
        for (id @ (family, name), chain) in &self.chains {
            if !old.chains.contains_key(id) {
                batch.add_chain(table(*family), name, chain.hook.as_ref());
            }
        }
        for (id @ (family, name), chain) in &self.chains {
            if old.chains.get(id) != Some(chain) {
                for rule in &chain.rules {
                    batch.add_rule(table(*family), name, rule);
                }
            }
        }

        for id @ (family, name) in old.chains.keys() {
            if !self.chains.contains_key(id) {
                batch.delete_chain(table(*family), name);
            }
        }
        for id @ (family, name) in old.sets.keys() {
            if !self.sets.contains_key(id) {
                batch.delete_set(table(*family), name);
            }
        }
        for &family in old.families.difference(&self.families) {
            batch.delete_table(table(family));
        }
    }
}
