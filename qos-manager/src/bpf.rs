//! Loading eBPF programs that are built here, so that no compiler for them is needed.

mod asm;
mod map;

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

pub use asm::*;
pub use map::{HashTable, SharedArray};

const PROG_LOAD: u32 = 5;
const LINK_CREATE: u32 = 28;

/// The offset of `priority` in `struct __sk_buff`.
pub const SKB_PRIORITY: i16 = 32;

/// The kinds of program, with the place that each is attached to.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    CgroupEgress,
    Classifier,
}

/// The `bpf` system call. The attributes are 64-bit words; [`pair`] makes one of two fields.
///
/// # Safety
/// Each address among the attributes must be valid for what `command` does with it.
unsafe fn call(command: u32, attributes: &[u64]) -> io::Result<i32> {
    // SAFETY: the caller's promise; the kernel takes missing attributes as zero.
    let result = unsafe {
        libc::syscall(
            libc::SYS_bpf,
            command,
            attributes.as_ptr(),
            size_of_val(attributes),
        )
    };
    Ok(nix::errno::Errno::result(result)? as i32)
}

/// The same for a command that makes a descriptor.
unsafe fn open(command: u32, attributes: &[u64]) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise; the new descriptor has no other owner.
    unsafe { Ok(OwnedFd::from_raw_fd(call(command, attributes)?)) }
}

fn pair(first: u32, second: u32) -> u64 {
    let [a, b] = [first, second].map(u32::to_ne_bytes);
    u64::from_ne_bytes([a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]])
}

pub fn load(kind: Kind, program: Program) -> io::Result<OwnedFd> {
    let (program_type, attach_type) = match kind {
        Kind::CgroupEgress => (8, 1),
        Kind::Classifier => (3, 0),
    };
    let code = program.finish();
    let attempt = |log: &mut [u8]| {
        let attributes = [
            pair(program_type, code.len() as u32),
            code.as_ptr() as u64,
            c"MIT OR Apache-2.0".as_ptr() as u64,
            pair((!log.is_empty()).into(), log.len() as u32),
            if log.is_empty() {
                0
            } else {
                log.as_mut_ptr() as u64
            },
            0,
            u64::from_ne_bytes(*b"qos\0\0\0\0\0"),
            0,
            pair(0, attach_type),
        ];
        // SAFETY: the code, the licence and the log outlive the call, and have these sizes.
        unsafe { open(PROG_LOAD, &attributes) }
    };
    attempt(&mut []).inspect_err(|_| {
        let mut log = vec![0; 1 << 20];
        let _ = attempt(&mut log);
        tracing::debug!("{}", String::from_utf8_lossy(&log).trim_end_matches('\0'));
    })
}

/// Gives every packet that the processes of `cgroup` send this priority, until the result is closed.
pub fn tag_cgroup(cgroup: BorrowedFd, priority: u32) -> io::Result<OwnedFd> {
    let mut program = Program::default();
    program
        .set32(R2, priority)
        .store(Size::Word, R1, SKB_PRIORITY, R2)
        .exit_with(1);
    let program = load(Kind::CgroupEgress, program)?;
    let targets = pair(program.as_raw_fd() as u32, cgroup.as_raw_fd() as u32);
    // SAFETY: it is given no address.
    unsafe { open(LINK_CREATE, &[targets, pair(1, 0)]) }
}
