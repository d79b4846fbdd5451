//! What is said on a kernel that is older than the tested ones.

use std::process::Command;

use qos_proto::Daemon;

use crate::harness::*;

/// Runs `qos ARGS` where the kernel seems to be Linux 5.7.
fn qos_on_old_kernel(host: &Host, args: &str) -> Command {
    let release = host.file("osrelease", "5.7.19-generic\n");
    let script = format!("mount --bind {release} /proc/sys/kernel/osrelease && exec {QOS} {args}");
    host.command("unshare").words("--mount sh -c").word(script)
}

#[test]
fn the_manager_and_the_doctor_name_what_is_missing() {
    let bed = Bed::new(0, 0);
    let command = qos_on_old_kernel(&bed.sender, "manager --interface eth0 --bandwidth 1M");
    let manager = bed.sender.serve(Daemon::Manager, command);
    let warning = manager.wait_for("Linux 5.7 is not tested").unwrap();
    assert!(warning.contains("CAP_BPF"), "{warning}");

    qos_on_old_kernel(&bed.sender, "doctor")
        .finish()
        .exits(0)
        .says("note   Linux: Linux 5.7 is not tested: use 6.1 or later")
        .says("CAP_BPF");
}
