//! The real state machine on a network in virtual time.

mod call;
mod churn;
mod examples;
mod health;
mod net;
mod other_nodes;
mod paths;
mod priorities;
mod proxies;
mod quotas;
mod random;
mod restarts;
mod rules;
