//! `qos setup`: from a fresh install to a managed uplink.

mod file;
mod plan;
mod questions;
mod service;
mod uplink;

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Result, bail, ensure};
use file::Target;
use plan::Plan;
use service::Service;
use uplink::Uplink;

use crate::{exit::usage, shell::quoted};

const USUAL_CONFIG: &str = "/etc/qos/manager.toml";

/// Find the uplink, write the manager's config, and start it
///
/// Without --bandwidth it asks. It schedules at 95% of the line's upload rate and 90% of its
/// download rate, so that packets wait on this host, and not in the modem.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The line's upload rate, such as 20mbit; or a range, with --probe
    #[arg(long, visible_alias = "upload", value_name = "LINK")]
    bandwidth: Option<String>,
    /// Its download rate [default: what arrives is left alone]
    #[arg(long, value_name = "LINK")]
    download: Option<String>,
    /// The uplink [default: that of the default route]
    #[arg(long, value_name = "IF")]
    interface: Option<String>,
    /// Let traffic to and from a prefix, or `on-link`, pass at full speed
    #[arg(long, value_name = "PREFIX")]
    exempt: Vec<String>,
    /// With a range: an address beyond the bottleneck that answers ping
    #[arg(long, value_name = "ADDR")]
    probe: Vec<IpAddr>,
    /// What the line adds to each frame: ethernet, pppoe, docsis, vdsl, or a number of bytes
    #[arg(long, value_name = "NAME|BYTES")]
    overhead: Option<String>,
    /// Let this user reserve without sudo
    #[arg(long, value_name = "USER")]
    allow: Vec<String>,
    /// Remove a qdisc that somebody else put on the uplink; it is not put back
    #[arg(long)]
    replace_qdisc: bool,
    /// Schedule at the rates as they are given
    #[arg(long)]
    exact: bool,
    /// Replace a config that has been edited; a copy is kept
    #[arg(long)]
    force: bool,
    /// The file to write [default: the unit's, or /etc/qos/manager.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write the config, and start nothing
    #[arg(long)]
    no_start: bool,
}

pub fn main(args: &Args) -> Result<()> {
    if args.bandwidth.is_none() && !questions::are_possible() {
        return Err(usage(
            "there is no terminal to ask on: give the line's rates, as in \
             `qos setup --bandwidth 20mbit --download 100mbit`",
        ));
    }
    let service = Service::find();
    let of_unit = service.as_ref().map(Service::config);
    let path = args.config.as_deref().or(of_unit);
    let target = Target::open(path.unwrap_or(Path::new(USUAL_CONFIG)))?;
    // A unit that reads another file has nothing to do with this one.
    let service = service.filter(|service| !args.no_start && target.is(service.config()));
    if let Some(service) = &service {
        service.check_no_rival()?;
    }
    confirm_replacing(&target, args)?;

    let plan = plan(args)?;
    let text = plan.text();
    plan.check().map_err(usage)?;
    let written = target.write(&text)?;
    say!("{}", plan.summary());
    say!("{}", written.summary());

    let undo = match &service {
        Some(service) => service.undo_commands(written.undo_command()),
        None => written.undo_command().into_iter().collect(),
    };
    let outcome = start(service.as_ref(), &plan, &target);
    if outcome.is_ok() {
        say!("\nTry this, which protects a call to UDP port 5004 until you stop it:");
        show_commands(&[plan.example()]);
    }
    if !undo.is_empty() {
        say!("\nTo undo the setup:");
        show_commands(&undo);
    }
    outcome
}

fn confirm_replacing(target: &Target, args: &Args) -> Result<()> {
    if args.force || !target.is_edited() {
        return Ok(());
    }
    let path = target.path().display();
    if !questions::are_possible() {
        bail!("{path} exists, and is left as it is: add --force to replace it, which keeps a copy");
    }
    let is_wanted = questions::confirm(&format!("Replace {path}, and keep a copy?"), false)?;
    ensure!(is_wanted, "{path} is left as it is");
    Ok(())
}

/// The flags, and the answers for those that are missing.
fn plan(args: &Args) -> Result<Plan> {
    let uplink = Uplink::find(args.interface.as_deref())?;
    let mut plan = Plan {
        interface: uplink.name.clone(),
        upload: args.bandwidth.clone().unwrap_or_default(),
        download: args.download.clone(),
        is_exact: args.exact,
        exempt: args.exempt.clone(),
        probe: args.probe.clone(),
        overhead: args.overhead.clone(),
        replace_qdisc: args.replace_qdisc,
        users: args.allow.clone(),
    };
    if args.bandwidth.is_none() {
        questions::complete(&mut plan, &uplink)?;
    } else if uplink.is_on_lan && plan.exempt.is_empty() {
        let name = &uplink.name;
        say!(
            "{name} is on a LAN, whose traffic is held to the line's rates too. To spare it, add \
             `--exempt on-link`."
        );
    }
    Ok(plan)
}

fn start(service: Option<&Service>, plan: &Plan, target: &Target) -> Result<()> {
    if let Some(service) = service {
        service.start(plan)?;
        say!("qos-manager runs it now, and after each boot.");
    } else {
        say!("\nNo unit was started. To run the manager:");
        let path = quoted(target.path());
        show_commands(&[format!("sudo qos-manager --config {path} &")]);
    }
    Ok(())
}

/// Prints commands so that they can be copied: a long one goes on after a backslash.
fn show_commands(commands: &[String]) {
    /// The space and the backslash.
    const CONTINUATION: usize = 2;
    let width = crate::table::width().unwrap_or(usize::MAX) - CONTINUATION;
    for command in commands {
        // Within quotes, a backslash would stay.
        let may_break = !command.contains('\'');
        let mut line = String::from(" ");
        for word in command.split(' ') {
            if line.len() + 1 + word.len() > width && !line.trim().is_empty() && may_break {
                emit!("{line} \\");
                line = "   ".into();
            }
            line = format!("{line} {word}");
        }
        emit!("{line}");
    }
}
