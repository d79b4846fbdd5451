//! A [`Page`] in a memory file.

use std::{
    io,
    ops::Deref,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    ptr::{self, NonNull},
};

use crate::{Page, sys::check};

const SIZE: usize = 4096;
const SEALS: i32 = libc::F_SEAL_SHRINK | libc::F_SEAL_GROW | libc::F_SEAL_SEAL;

/// A page that this process has mapped.
#[derive(Debug)]
pub struct Mapping(NonNull<Page>);

// SAFETY: a page is only atomics, and the mapping belongs to no thread.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Makes the file of a new page.
    pub fn create() -> io::Result<OwnedFd> {
        // SAFETY: the name is a C string, and the new descriptor has no other owner.
        unsafe {
            let flags = libc::MFD_CLOEXEC | libc::MFD_ALLOW_SEALING;
            let file =
                OwnedFd::from_raw_fd(check(libc::memfd_create(c"qos-page".as_ptr(), flags))?);
            check(libc::ftruncate(file.as_raw_fd(), SIZE as libc::off_t))?;
            check(libc::fcntl(file.as_raw_fd(), libc::F_ADD_SEALS, SEALS))?;
            Ok(file)
        }
    }

    /// Maps a file that [`Mapping::create`] made, here or in a process that is not trusted.
    pub fn open(file: impl AsFd) -> io::Result<Self> {
        let file: BorrowedFd = file.as_fd();
        let fd = file.as_raw_fd();
        // SAFETY: the seals and the size show that the file is ordinary memory which cannot
        // shrink, so no access to the mapping can fault. `stat` is plain data.
        unsafe {
            let mut stat: libc::stat = std::mem::zeroed();
            let sealed = check(libc::fcntl(fd, libc::F_GET_SEALS))? & SEALS == SEALS;
            if !sealed
                || check(libc::fstat(fd, &mut stat)).map(|_| stat.st_size)? != SIZE as libc::off_t
            {
                return Err(io::ErrorKind::InvalidInput.into());
            }
            let address = libc::mmap(
                ptr::null_mut(),
                SIZE,
                libc::PROT_READ | libc::PROT_WRITE,
                libc::MAP_SHARED,
                fd,
                0,
            );
            let page = NonNull::new(address.cast()).filter(|_| address != libc::MAP_FAILED);
            page.map(Self).ok_or_else(io::Error::last_os_error)
        }
    }
}

impl Deref for Mapping {
    type Target = Page;

    fn deref(&self) -> &Page {
        // SAFETY: it is mapped until `drop`, and any bytes are a valid page.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: no reference to the page outlives `self`.
        unsafe { libc::munmap(self.0.as_ptr().cast(), SIZE) };
    }
}
