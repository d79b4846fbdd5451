//! Asking on the terminal.

use std::{
    env,
    io::{IsTerminal, Write, stdin, stdout},
};

use anyhow::{Result, ensure};
use qos_daemon::terminal;

use super::{Plan, Uplink};
use crate::table;

/// The columns that a question leaves for its answer.
const ANSWER_WIDTH: usize = 12;

pub fn are_possible() -> bool {
    stdin().is_terminal()
}

fn ask(question: &str) -> Result<String> {
    let width = table::width().map_or(usize::MAX, |width| width - ANSWER_WIDTH);
    write!(stdout(), "{} ", terminal::wrap(question, width))?;
    stdout().flush()?;
    let mut answer = String::new();
    let has_ended = stdin().read_line(&mut answer)? == 0;
    ensure!(!has_ended, "no answer came, so nothing is changed");
    Ok(answer.trim().into())
}

pub fn confirm(question: &str, default: bool) -> Result<bool> {
    let choices = if default { "[Y/n]" } else { "[y/N]" };
    loop {
        match ask(&format!("{question} {choices}"))?
            .to_lowercase()
            .as_str()
        {
            "" => return Ok(default),
            "y" | "yes" => return Ok(true),
            "n" | "no" => return Ok(false),
            _ => say!("Answer y or n."),
        }
    }
}

/// The question names Mbit/s, so here a bare number and a speed test's `Mbps` have one meaning.
fn with_unit(answer: &str) -> String {
    let lower = answer.to_lowercase();
    let number = lower.strip_suffix("mbps").unwrap_or(&lower).trim();
    match number.parse::<f64>() {
        Ok(_) => format!("{number}mbit"),
        Err(_) => answer.into(),
    }
}

/// Asks until `take` has made of the answer a plan that passes its check.
fn ask_rate(plan: &mut Plan, question: &str, take: fn(&mut Plan, String)) -> Result<()> {
    loop {
        let mut changed = plan.clone();
        take(&mut changed, with_unit(&ask(question)?));
        match changed.check() {
            Ok(()) => {
                *plan = changed;
                return Ok(());
            }
            Err(fault) => say!("{fault}"),
        }
    }
}

/// Asks for the rates, and for what else the flags have left open.
pub fn complete(plan: &mut Plan, uplink: &Uplink) -> Result<()> {
    say!(
        "The uplink is {}. Give the line's rates, as a speed test shows them.",
        uplink.name
    );
    // The other flags wait, since no answer could mend a fault of theirs.
    let mut rates = Plan {
        interface: plan.interface.clone(),
        is_exact: plan.is_exact,
        probe: plan.probe.clone(),
        ..Plan::default()
    };
    ask_rate(&mut rates, "Upload, in Mbit/s:", |plan, rate| {
        plan.upload = rate
    })?;
    if plan.download.is_none() {
        let question = "Download, in Mbit/s, or Enter to leave downloads alone:";
        ask_rate(&mut rates, question, |plan, rate| {
            plan.download = Some(rate).filter(|rate| !rate.is_empty());
        })?;
        plan.download = rates.download;
    }
    plan.upload = rates.upload;

    if uplink.is_on_lan
        && plan.exempt.is_empty()
        && confirm("Let traffic within the LAN pass at full speed?", true)?
    {
        plan.exempt.push("on-link".into());
    }
    if let Ok(user) = env::var("SUDO_USER")
        && user != "root"
        && plan.users.is_empty()
        && confirm(&format!("Let {user} reserve without sudo?"), true)?
    {
        plan.users.push(user);
    }
    Ok(())
}
