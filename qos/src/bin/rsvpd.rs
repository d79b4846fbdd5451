//! The `rsvpd` program.

fn main() -> std::process::ExitCode {
    rsvpd::main(clap::Parser::parse())
}
