//! The programs that run before an interface's tc filters, from Linux 6.6 on.
//!
//! aya's list of them opens each program, which takes `CAP_SYS_ADMIN`.

use std::{
    io,
    os::fd::{BorrowedFd, OwnedFd},
};

const BPF_TCX_EGRESS: u32 = 47;

/// Puts `program` ahead of all others, until the result is closed.
pub fn attach_first_at_egress(program: BorrowedFd, interface: u32) -> io::Result<OwnedFd> {
    const BPF_F_BEFORE: u32 = 1 << 3;
    super::create_link(program, interface, BPF_TCX_EGRESS, BPF_F_BEFORE)
}

/// The id of the first program, if the interface has any.
pub fn first_at_egress(interface: u32) -> Option<u32> {
    const BPF_PROG_QUERY: libc::c_int = 16;
    const BPF_MPROG_MAX: usize = 64;
    #[derive(Default)]
    #[repr(C)]
    struct Query {
        target: u32,
        attach_type: u32,
        flags: [u32; 2],
        ids: u64,
        count: u32,
        /// Addresses that we leave null, and a revision, which the kernel writes.
        rest: [u32; 9],
    }
    let mut ids = [0u32; BPF_MPROG_MAX];
    let mut query = Query {
        target: interface,
        attach_type: BPF_TCX_EGRESS,
        ids: ids.as_mut_ptr() as u64,
        count: ids.len() as u32,
        ..Query::default()
    };
    let size = size_of_val(&query);
    // SAFETY: the pointer and the size are those of `query`, and the only address in it is that of
    // `ids`, which has room for `count` numbers.
    let outcome = unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, &raw mut query, size) };
    (outcome == 0 && query.count > 0).then_some(ids[0])
}
