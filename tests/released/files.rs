//! Config and scenario files.

use std::{fs, process::Command};

use super::{facts::Facts, fixture};
use crate::harness::*;

fn qos(args: &str, file: &str) -> Finished {
    let command = Command::new(QOS).words(args).word(fixture(file));
    command.finish().exits(0)
}

fn facts_of(toml: &str) -> Facts {
    let mut facts = Facts::default();
    facts.add_json("", &toml::from_str(toml).unwrap());
    facts
}

#[test]
fn each_config_is_valid() {
    for (file, daemon) in [
        ("config/manager.toml", "qos-manager"),
        ("config/packaged-manager.toml", "qos-manager"),
        ("config/altq.conf", "qos-manager"),
        ("config/altq.toml", "qos-manager"),
        ("config/rsvpd.toml", "rsvpd"),
        ("config/packaged-rsvpd.toml", "rsvpd"),
    ] {
        qos("check", file).says(&format!("a valid config for {daemon}"));
    }
}

#[test]
fn the_managers_configs_mean_the_same() {
    for (file, meaning) in [
        ("config/manager.toml", "config/manager.toml"),
        ("config/altq.conf", "config/altq.toml"),
    ] {
        let released = facts_of(&fs::read_to_string(fixture(meaning)).unwrap());
        facts_of(&qos("check --toml", file).stdout).assert_keeps(released);
    }
}

/// When both the operator and the package have changed a config, dpkg asks which to keep, and an
/// unattended upgrade stops there. So new keys are described in the manual, and not in these files.
#[test]
fn an_upgrade_asks_nothing_about_the_packaged_configs() {
    for name in ["manager.toml", "rsvpd.toml"] {
        let today = fs::read_to_string(source("packaging").join(name)).unwrap();
        let released = fs::read_to_string(fixture(&format!("config/packaged-{name}"))).unwrap();
        assert_eq!(today, released, "packaging/{name}");
    }
}

#[test]
fn each_scenario_runs_and_the_built_in_ones_keep_their_names() {
    let built_in = ["cbq", "csfq-gfc", "csfq-single", "jobs", "reservations"];
    for name in built_in {
        let show = Command::new(QOS).words("sim --show").word(name);
        show.finish().exits(0).says("[[link]]");
    }
    for name in built_in.into_iter().chain(["every-key"]) {
        let file = format!("scenarios/{name}.toml");
        qos("check", &file).says("a valid scenario");
        qos("sim", &file).says("SOURCE");
    }
}
