//! `qos modify`.

use anyhow::{Context, Result};
use clap::{Arg, builder::Resettable};
use intserv::{Demand, Rate};
use qos_proto::{Daemon, ManagerClient, v1};

use crate::{
    args::SpecArgs,
    exit::{block_on, usage},
    status::{within, words},
    target::{self, Target, failure, summary, title},
};

/// Change a reservation or a limit while its traffic flows
///
/// What is not named stays as it is. A change that is refused leaves the old one in force.
#[derive(Debug, clap::Args)]
#[command(mut_args(stand_alone))]
pub struct Args {
    /// Its handle or its name, as `qos status` shows them
    #[arg(value_name = "HANDLE|NAME")]
    target: String,
    /// The rate of the program's downloads, if it was run with --download
    #[arg(long, value_name = "RATE", allow_hyphen_values = true)]
    download: Option<Rate>,
    /// Give what is not named its default, so as to remove a limit, a delay or a least rate
    #[arg(long)]
    reset: bool,
    #[command(flatten)]
    pub spec: SpecArgs,
}

/// Here a flag of SPEC needs no `--rate`, and there is no `--rsvp` for it to clash with.
fn stand_alone(flag: Arg) -> Arg {
    flag.requires(Resettable::Reset)
        .conflicts_with(Resettable::Reset)
}

/// One reservation, and what it is to ask for.
struct Change<'a> {
    old: &'a v1::Reservation,
    demand: Demand,
}

impl Args {
    fn changes<'a>(&self, target: &'a Target) -> Result<Vec<Change<'a>>> {
        let first = &target.named[0];
        let mut changes = Vec::new();
        if !self.spec.is_empty() {
            if first.incoming && self.download.is_some() {
                return Err(usage(format!(
                    "{} covers only what arrives: give --download or the other flags, not both",
                    title(first)
                )));
            }
            let kept = (!self.reset).then(|| words::requested(first));
            let demand = self.spec.applied_to(kept.as_ref()).map_err(usage)?;
            changes.push(Change { old: first, demand });
        }
        if let Some(rate) = self.download {
            let old = target.download.as_ref().with_context(|| {
                let title = title(first);
                format!("{title} covers no downloads: start the program with `qos run --download`")
            })?;
            let kept = words::requested(old);
            let flags = SpecArgs::rate_of(&kept, rate);
            let demand = flags.applied_to(Some(&kept)).map_err(usage)?;
            changes.push(Change { old, demand });
        }
        Ok(changes)
    }
}

pub fn main(args: &Args) -> Result<()> {
    if args.spec.is_empty() && args.download.is_none() {
        return Err(usage(
            "say what to change, such as `--rate 4mbit`, `--limit 2mbit` or `--download 8mbit`",
        ));
    }
    let changed = block_on(within(Daemon::Manager, async {
        let (mut client, target) = target::find(&args.target).await?;
        apply(&mut client, &args.changes(&target)?).await
    }))?;
    for one in changed {
        let bound = (one.delay_bound_us > 0).then(|| words::micros(Some(one.delay_bound_us)));
        let bound = bound.map(|bound| format!(", delay bound {bound}"));
        let bound = bound.unwrap_or_default();
        say!("changed {}: {}{bound}", title(&one), summary(&one));
        for trouble in words::troubles(&one) {
            say!("it is {trouble}");
        }
    }
    Ok(())
}

/// Makes all the changes, or none.
async fn apply(client: &mut ManagerClient, changes: &[Change<'_>]) -> Result<Vec<v1::Reservation>> {
    let mut changed = Vec::new();
    for change in changes {
        match modify(client, change.old, change.demand).await {
            Ok(new) => changed.push(new),
            Err(error) => {
                for Change { old, .. } in &changes[..changed.len()] {
                    if let Err(error) = modify(client, old, words::requested(old)).await {
                        tell!("{} stays changed: {error}", title(old));
                    }
                }
                return Err(error);
            }
        }
    }
    Ok(changed)
}

async fn modify(
    client: &mut ManagerClient,
    old: &v1::Reservation,
    demand: Demand,
) -> Result<v1::Reservation> {
    let request = v1::ModifyRequest {
        handle: old.handle,
        flowspec: Some(demand.into()),
        flows: None,
    };
    Ok(client.modify(request).await.map_err(failure)?.into_inner())
}
