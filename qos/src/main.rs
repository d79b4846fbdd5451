//! The `qos` command.

/// As `println!`, but wrapped to the terminal, and a reader that has gone is no error.
macro_rules! say {
    ($($words:tt)*) => {
        qos_daemon::terminal::print(std::io::stdout(), &format!($($words)*))
    };
}

/// The same on standard error, with the program's name in front.
macro_rules! tell {
    ($($words:tt)*) => {
        qos_daemon::terminal::print(std::io::stderr(), &format!("qos: {}", format_args!($($words)*)))
    };
}

/// As `say!`, but never wrapped: for JSON, TOML and all else that a program may read.
macro_rules! emit {
    ($($words:tt)*) => {{
        use std::io::Write;
        let _ = writeln!(std::io::stdout(), $($words)*);
    }};
}

mod accept;
mod args;
mod check;
mod demo;
mod doctor;
mod exit;
mod health;
mod lab;
mod manual;
mod modify;
mod perf;
mod plot;
mod release;
mod reserve;
mod route;
mod run;
mod setup;
mod shell;
mod sim;
mod status;
mod systemd;
mod table;
mod target;
mod top;

use std::process::ExitCode;

use clap::Parser;

/// Reserve bandwidth and a delay bound, or learn why not
///
/// Exit status: 0 success, 1 failure, 2 usage, 3 refused by admission control.
#[derive(Debug, Parser)]
#[command(name = "qos", version = env!("QOS_VERSION"))]
enum Command {
    Demo(demo::Args),
    Setup(setup::Args),
    Run(run::Args),
    Reserve(reserve::Args),
    Modify(modify::Args),
    Release(release::Args),
    Accept(accept::Args),
    Status(status::Args),
    Top(top::Args),
    Check(check::Args),
    Doctor(doctor::Args),
    Perf(perf::Args),
    Sim(sim::Args),
    /// The daemons, so that a lab needs only this program.
    #[command(hide = true)]
    Manager(qos_manager::Args),
    #[command(hide = true)]
    Rsvpd(rsvpd::Args),
    #[command(hide = true)]
    Manual(manual::Args),
}

fn main() -> ExitCode {
    exit::report(match qos_daemon::help::parse() {
        Command::Demo(args) => demo::main(&args),
        Command::Setup(args) => setup::main(&args),
        Command::Run(args) => run::main(&args),
        Command::Reserve(args) => reserve::main(&args),
        Command::Modify(args) => modify::main(&args),
        Command::Release(args) => release::main(&args),
        Command::Accept(args) => accept::main(&args),
        Command::Status(args) => status::main(&args),
        Command::Check(args) => check::main(&args),
        Command::Sim(args) => sim::main(&args),
        Command::Top(args) => top::main(&args),
        Command::Doctor(args) => doctor::main(&args),
        Command::Perf(args) => perf::main(&args),
        Command::Manual(args) => manual::main(&args),
        Command::Manager(args) => return qos_manager::main(args),
        Command::Rsvpd(args) => return rsvpd::main(args),
    })
}
