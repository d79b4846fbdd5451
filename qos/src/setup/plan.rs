//! What is to be set up, as a commented config. Values stay text, for the manager's own reader
//! to judge.

use std::{net::IpAddr, path::Path};

use intserv::Rate;
use qos_manager::Config;
use toml::Value;

/// The per cent of the line's rates that are scheduled. A queue that is upstream needs more slack
/// to stay empty than one that we feed.
const UPLOAD_SHARE: u64 = 95;
const DOWNLOAD_SHARE: u64 = 90;

/// The example is the first of these that the link would grant.
const EXAMPLE_RATES: [&str; 3] = ["2mbit", "200kbit", "20kbit"];
const EXAMPLE_DELAYS: [&str; 3] = ["20ms", "100ms", "2s"];

#[derive(Debug, Clone, Default)]
pub struct Plan {
    pub interface: String,
    /// The line's rates, as typed.
    pub upload: String,
    pub download: Option<String>,
    pub is_exact: bool,
    pub exempt: Vec<String>,
    pub probe: Vec<IpAddr>,
    pub overhead: Option<String>,
    pub replace_qdisc: bool,
    pub users: Vec<String>,
}

/// One direction's bandwidth.
struct Scheduled {
    /// As the config has it.
    value: String,
    /// The same for people, with where it comes from.
    words: String,
}

/// A line of the config, or if there is no value an example that is commented out.
fn setting(key: &str, value: Option<Value>, example: &str) -> String {
    match value {
        Some(value) => format!("{key} = {value}"),
        None => format!("#{key} = {example}"),
    }
}

fn list(items: &[impl ToString]) -> Option<Value> {
    let items: Vec<_> = items.iter().map(ToString::to_string).collect();
    (!items.is_empty()).then(|| items.into())
}

fn check(text: &str) -> Result<(), String> {
    let parsed = Config::parse(text, Path::new(""));
    parsed.map(drop).map_err(|fault| fault.message().into())
}

impl Plan {
    /// A range finds its own margin, and `link` has no modem after it.
    fn scheduled(&self, typed: &str, share: u64) -> Scheduled {
        match typed.parse::<Rate>() {
            Ok(line) if !self.is_exact => {
                let rate = line.scale(share, 100);
                Scheduled {
                    value: rate.to_string(),
                    words: format!("{rate} ({share}% of {line})"),
                }
            }
            _ => Scheduled {
                value: typed.into(),
                words: typed.escape_debug().to_string(),
            },
        }
    }

    fn outward(&self) -> Scheduled {
        self.scheduled(&self.upload, UPLOAD_SHARE)
    }

    fn inward(&self) -> Option<Scheduled> {
        let typed = self.download.as_ref()?;
        Some(self.scheduled(typed, DOWNLOAD_SHARE))
    }

    /// What the interface is to send at, if that is fixed.
    pub fn bandwidth(&self) -> Option<Rate> {
        self.outward().value.parse().ok()
    }

    /// Those whom setup allows own the line, so they may hold all of it, in both directions.
    fn quota(&self) -> Option<Rate> {
        let outward = self.bandwidth().filter(|_| !self.users.is_empty())?;
        let inward = self.inward().and_then(|inward| inward.value.parse().ok());
        Some(
            outward
                .saturating_add(inward.unwrap_or_default())
                .min(Rate::MAX),
        )
    }

    pub fn summary(&self) -> String {
        let mut text = format!("{} sends at {}", self.interface, self.outward().words);
        if let Some(inward) = self.inward() {
            text += &format!(", and receives at {}", inward.words);
        }
        text + "."
    }

    pub fn text(&self) -> String {
        let name = Value::from(self.interface.as_str());
        let bandwidth = Value::from(self.outward().value);
        let download = self.inward().map(|inward| inward.value.into());
        let download = setting("download", download, "\"90mbit\"");
        let exempt = setting("exempt", list(&self.exempt), "[\"on-link\"]");
        let probe = setting("probe", list(&self.probe), "[\"192.0.2.1\"]");
        let overhead = self.overhead.as_deref().map(Value::from);
        let overhead = setting("overhead", overhead, "\"ethernet\"");
        let replace_qdisc = self.replace_qdisc.then_some(true.into());
        let replace_qdisc = setting("replace-qdisc", replace_qdisc, "true");
        let quota = self.quota().map(|rate| rate.to_string().into());
        let quota = setting("max-rate", quota, "\"10mbit\"");
        let users = setting("users", list(&self.users), "[\"1000\"]");
        format!(
            r#"# The config of qos-manager, from `qos setup`. After a change, apply it with
# `systemctl reload qos-manager`. The manual's config.md has every key.
version = 1

[[interface]]
name = {name}
# A little less than the line sends, so that packets wait here, where a
# reservation protects them, and not in the modem. Lower it if calls suffer.
bandwidth = {bandwidth}
# The same for what arrives, at about 90% of what the line receives.
{download}
# Traffic that does not cross the line, and passes at full speed.
{exempt}
# For a rate that moves, such as "5mbit..20mbit": far hosts that answer ping.
{probe}
# What the line adds to each frame: ethernet, pppoe, docsis, vdsl, or bytes.
{overhead}
# Remove a qdisc that somebody else has put on the interface.
{replace_qdisc}

[access]
# Who may reserve without sudo.
{users}
# The most that each of them may hold.
{quota}

# A reservation that stands for as long as the manager runs.
#[[reservation]]
#name = "call"
#proto = "udp"
#to = ":5004"
#rate = "200kbit"
"#
        )
    }

    pub fn check(&self) -> Result<(), String> {
        if self.upload.is_empty() {
            return Err("the upload rate is needed, such as 20mbit".into());
        }
        check(&self.text())
    }

    /// A command that this link would grant.
    pub fn example(&self) -> String {
        let command = "sudo qos reserve --proto udp --to :5004";
        for rate in EXAMPLE_RATES {
            for delay in EXAMPLE_DELAYS {
                let call = format!(
                    "[[reservation]]\nname = 'call'\nproto = 'udp'\nto = ':5004'\n\
                     rate = '{rate}'\ndelay = '{delay}'"
                );
                if check(&(self.text() + &call)).is_ok() {
                    return format!("{command} --rate {rate} --delay {delay}");
                }
            }
        }
        format!("{command} --rate 10kbit")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(upload: &str) -> Plan {
        Plan {
            interface: "eth0".into(),
            upload: upload.into(),
            ..Plan::default()
        }
    }

    #[test]
    fn each_example_in_the_comments_is_valid() {
        let text = plan("5mbit..20mbit").text();
        let uncommented = text.replace("\n#", "\n").replace("\n ", "\n# ");
        assert_eq!(check(&uncommented), Ok(()));
    }

    #[test]
    fn the_example_suits_the_link() {
        assert!(plan("20mbit").example().ends_with("2mbit --delay 20ms"));
        assert!(plan("1mbit").example().contains("--rate 200kbit"));
    }

    #[test]
    fn a_value_cannot_add_keys() {
        let plan = plan("20mbit\"\nreplace-qdisc = true\n#");
        assert!(plan.check().is_err());
    }
}
