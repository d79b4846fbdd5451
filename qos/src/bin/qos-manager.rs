//! The `qos-manager` program.

fn main() -> std::process::ExitCode {
    qos_manager::main(qos_daemon::help::parse())
}
