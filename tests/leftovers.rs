//! What one user's daemon leaves in the runtime directory does not stop another user's.

use std::{
    fs::{self, Permissions},
    os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink},
    path::Path,
    process::Command,
};

use qos_proto::Daemon;

use crate::harness::*;

const SERVICE_USER: u32 = 61000;
const ARGS: &str = "--interface eth0 --bandwidth 1M";

/// A bed whose sender's runtime directory belongs to the service's user, as systemd leaves it.
fn bed() -> Bed {
    let bed = Bed::new(0, 0);
    chown(bed.sender.runtime_dir(), Some(SERVICE_USER), None).unwrap();
    bed
}

fn service(host: &Host) -> Command {
    let program = binary_for_anyone(host, Path::new(QOS).with_file_name("qos-manager"));
    host.command("setpriv")
        .words(&format!("--reuid {SERVICE_USER} --regid {SERVICE_USER}"))
        .words("--clear-groups --pdeathsig KILL --inh-caps +net_admin --ambient-caps +net_admin")
        .word(program)
        .words(ARGS)
}

fn assert_service_refuses(host: &Host) {
    let refused = service(host).finish();
    refused.exits(1).says("another qos-manager is already");
}

#[test]
fn root_and_the_service_take_turns() {
    let bed = bed();
    let host = &bed.sender;
    for end in [Process::stop, Process::kill] {
        let roots = host.manager_with(ARGS);
        assert_service_refuses(host);
        end(&roots).unwrap();

        let services = host.serve(Daemon::Manager, service(host));
        let refused = host.manager_command(ARGS).finish();
        refused.exits(1).says("another qos-manager is already");
        end(&services).unwrap();
    }
    host.manager_with(ARGS);
}

/// The first release left its lock to whoever had made it.
#[test]
fn a_lock_that_only_root_can_open_is_replaced_once_it_is_free() {
    let bed = bed();
    let host = &bed.sender;
    let roots = host.manager_with(ARGS);
    chown(host.runtime_dir().join("manager.lock"), Some(0), Some(0)).unwrap();
    assert_service_refuses(host);

    roots.kill().unwrap();
    host.serve(Daemon::Manager, service(host));
}

#[test]
fn root_follows_no_link_in_place_of_the_lock() {
    let bed = bed();
    let target = bed.receiver.runtime_dir().join("target");
    symlink(&target, bed.sender.runtime_dir().join("manager.lock")).unwrap();
    let refused = bed.sender.manager_command(ARGS).finish();
    refused.exits(1).says("manager.lock");
    assert!(!target.exists());
}

#[test]
fn a_strict_umask_does_not_shut_users_out_of_a_new_directory() {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let mode = || fs::metadata(host.runtime_dir()).unwrap().mode() & 0o777;
    let start = || {
        let script = format!("umask 077 && exec {QOS} manager {ARGS}");
        host.serve(Daemon::Manager, host.command("sh").word("-c").word(script))
    };

    fs::remove_dir(host.runtime_dir()).unwrap();
    start().stop().unwrap();
    assert_eq!(mode(), 0o755);

    // A mode that the operator chose stays.
    fs::set_permissions(host.runtime_dir(), Permissions::from_mode(0o750)).unwrap();
    start().stop().unwrap();
    assert_eq!(mode(), 0o750);
}
