//! Living with nftables, and without it.

use std::{os::unix::process::CommandExt, process::Command};

use qos_proto::Daemon;

use super::assert_counted;
use crate::harness::*;

on_both_engines!(
    a_reload_flushes_nothing_of_ours_and_nothing_outlives_the_manager,
    without_nftables_plain_flows_work_and_the_rest_is_refused,
);

fn a_reload_flushes_nothing_of_ours_and_nothing_outlives_the_manager(engine: Engine) {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let theirs = "table inet theirs {\n}\n";
    let reload = host.file("nftables.conf", &format!("flush ruleset\n{theirs}"));
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let manager = host.manager(engine, "eth0", LINK);
        let _holder = host.reserve("--proto udp --to 10.0.1.0/24:5000-5010 --rate 1M");
        host.shell(&format!("nft -f {reload}"));
        assert_counted(&bed, bed.to(5004));
        manager.signal(signal);
        Finished::of(&manager);
        assert_eq!(host.shell("nft list ruleset"), theirs);
    }
}

/// Makes the program's `socket(AF_NETLINK, _, NETLINK_NETFILTER)` fail, as a kernel without it does.
fn hide_nftables(command: &mut Command) {
    /// In `struct seccomp_data`: the call's number, and the low half of its third argument.
    const NUMBER: u32 = 0;
    const PROTOCOL: u32 = 32 + if cfg!(target_endian = "big") { 4 } else { 0 };
    let step = |code: u32, k, skip_unless| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_unless,
        k,
    };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let equals = |value, skip| step(libc::BPF_JMP | libc::BPF_JEQ, value, skip);
    let answer = |verdict| step(libc::BPF_RET, verdict, 0);
    let mut filter = [
        load(NUMBER),
        equals(libc::SYS_socket as u32, 3),
        load(PROTOCOL),
        equals(libc::NETLINK_NETFILTER as u32, 1),
        answer(libc::SECCOMP_RET_ERRNO | libc::EPROTONOSUPPORT as u32),
        answer(libc::SECCOMP_RET_ALLOW),
    ];
    let install = move || {
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: the program and its steps outlive the call.
        let outcome = unsafe { libc::prctl(libc::PR_SET_SECCOMP, mode, &raw const program) };
        Ok(nix::errno::Errno::result(outcome).map(drop)?)
    };
    // SAFETY: it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(install) };
}

fn without_nftables_plain_flows_work_and_the_rest_is_refused(engine: Engine) {
    let bed = Bed::new(0, 0);
    let host = &bed.sender;
    let arguments = format!("--interface eth0 --bandwidth 20M --engine {engine}");
    let mut command = host.manager_command(&arguments);
    hide_nftables(&mut command);
    let _manager = host.serve(Daemon::Manager, command);
    let wide = host.qos("reserve --proto udp --to :5000-5010 --rate 1M");
    wide.finish()
        .exits(3)
        .says("needs nftables")
        .says("nf_tables");
    let _holder = host.reserve("--proto udp --to :5004 --rate 1M");
    assert_counted(&bed, bed.to(5004));

    let mut doctor = host.qos("doctor");
    hide_nftables(&mut doctor);
    assert!(doctor.finish().stdout.contains("FAULT  nftables"));
}
