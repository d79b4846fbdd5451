//! `qos perf`: a test of whether a reservation holds.

mod client;
mod protocol;
mod report;
mod send;
mod server;
mod tally;
mod worst_case;

/// Measure what a reservation delivers between two hosts
#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(subcommand)]
    side: Side,
}

#[derive(Debug, clap::Subcommand)]
enum Side {
    Server(server::Args),
    Client(client::Args),
}

pub fn main(args: &Args) -> anyhow::Result<()> {
    match &args.side {
        Side::Server(args) => server::main(args),
        Side::Client(args) => client::main(args),
    }
}
