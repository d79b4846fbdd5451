//! The `rsvpd` program.

fn main() -> std::process::ExitCode {
    rsvpd::main(qos_daemon::help::parse())
}
