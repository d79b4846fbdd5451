//! Loading the eBPF programs. Their C source is in `bpf/`, and `scripts/build-bpf` compiles it.

mod error;
mod map;
pub mod tcx;

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    sync::{LazyLock, Mutex, PoisonError},
};

use aya::{
    Ebpf, EbpfLoader, VerifierLogLevel,
    maps::{Array, Map},
    programs::{CgroupSkb, SchedClassifier},
};
pub use error::Error;
pub use map::{Shared, SharedArray};
use nix::errno::Errno;

/// The checked-in object of a program, for this machine's byte order.
macro_rules! object {
    ($name:literal) => {{
        #[cfg(target_endian = "little")]
        let object = aya::include_bytes_aligned!(concat!("bpf/objects/", $name, ".bpfel.o"));
        #[cfg(target_endian = "big")]
        let object = aya::include_bytes_aligned!(concat!("bpf/objects/", $name, ".bpfeb.o"));
        object
    }};
}

/// Making a loader parses all of the kernel's BTF, which takes megabytes and many milliseconds.
/// Our programs use none of it, so there is one loader, and it forgets the BTF at once.
static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(|| {
    let mut loader = EbpfLoader::new();
    // Without statistics, a refusal's log ends with its reason.
    loader.btf(None).verifier_log_level(VerifierLogLevel::DEBUG);
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and only gives free memory back to the kernel.
    unsafe {
        libc::malloc_trim(0)
    };
    Mutex::new(loader)
});

/// An object whose maps have been made.
pub struct Object(Ebpf);

impl Object {
    fn open(object: &[u8]) -> Result<Self, Error> {
        let mut loader = LOADER.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Self(loader.load(object)?))
    }

    /// Takes one of its maps. The programs that have been loaded go on using it.
    pub fn take_map(&mut self, name: &'static str) -> Result<Map, Error> {
        self.0.take_map(name).ok_or(Error::Mismatch(name))
    }

    fn program(&mut self, name: &'static str) -> Result<&mut aya::programs::Program, Error> {
        self.0.program_mut(name).ok_or(Error::Mismatch(name))
    }
}

/// Loads the user engine's intake. Returns the program, and the object that has its maps.
pub fn load_intake() -> Result<(OwnedFd, Object), Error> {
    let mut object = Object::open(object!("intake"))?;
    let program: &mut SchedClassifier = object.program("qos_intake")?.try_into()?;
    program.load()?;
    let program = program.fd()?.as_fd().try_clone_to_owned()?;
    Ok((program, object))
}

/// Gives every packet that the processes of `cgroup` send this priority, until the result is closed.
pub fn tag_cgroup(cgroup: BorrowedFd, priority: u32) -> io::Result<OwnedFd> {
    const BPF_CGROUP_INET_EGRESS: u32 = 1;
    let program = load_tagger(priority).map_err(io::Error::other)?;
    let target = cgroup.as_raw_fd().cast_unsigned();
    create_link(program.as_fd(), target, BPF_CGROUP_INET_EGRESS, 0)
}

fn load_tagger(priority: u32) -> Result<OwnedFd, Error> {
    let mut object = Object::open(object!("tagger"))?;
    let program: &mut CgroupSkb = object.program("qos_tagger")?.try_into()?;
    program.load()?;
    let program = program.fd()?.as_fd().try_clone_to_owned()?;
    Array::try_from(object.take_map("tag")?)?.set(0, priority, 0)?;
    Ok(program)
}

/// aya can make links too, but does not give up their descriptors.
fn create_link(
    program: BorrowedFd,
    target: u32,
    attach_type: u32,
    flags: u32,
) -> io::Result<OwnedFd> {
    const BPF_LINK_CREATE: libc::c_int = 28;
    #[repr(C)]
    struct LinkCreate {
        program: i32,
        target: u32,
        attach_type: u32,
        flags: u32,
    }
    let attributes = LinkCreate {
        program: program.as_raw_fd(),
        target,
        attach_type,
        flags,
    };
    // SAFETY: the pointer and the size are those of `attributes`, which holds no address, and the
    // kernel takes the fields after them as zero. The new descriptor has no other owner.
    unsafe {
        let size = size_of_val(&attributes);
        let link = libc::syscall(libc::SYS_bpf, BPF_LINK_CREATE, &raw const attributes, size);
        Ok(OwnedFd::from_raw_fd(Errno::result(link)? as i32))
    }
}
