//! One request and its answer on a Unix socket, each with at most one descriptor.
//!
//! Clients use it with the manager's `attach.sock`, and the shim with `qos run`.

use std::{
    io::{self, ErrorKind},
    mem::zeroed,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
    time::Duration,
};

use intserv::Handle;

use crate::sys::{check, option};

const VERSION: u8 = 1;
const REQUEST: usize = 28;
const TIMEOUT: Duration = Duration::from_secs(2);

/// What is asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Op {
    /// Answer with the reservation's page. The descriptor is one to use if it has none.
    Share = 1,
    /// The descriptor is a socket: tag it.
    Tag = 2,
    /// The descriptor is a cgroup: tag all that its processes send.
    Enroll = 3,
}

/// A request.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Request {
    /// What is asked.
    pub op: Op,
    /// For the manager a handle, and for `qos run` its secret.
    pub key: u64,
    /// For `qos run`: where a socket that is not connected is sending.
    pub to: Option<SocketAddr>,
}

impl Request {
    fn encode(&self) -> [u8; REQUEST] {
        let mut bytes = [0; REQUEST];
        bytes[..2].copy_from_slice(&[VERSION, self.op as u8]);
        bytes[2..10].copy_from_slice(&self.key.to_be_bytes());
        if let Some(to) = self.to {
            let ip = match to.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped(),
                IpAddr::V6(ip) => ip,
            };
            bytes[10..26].copy_from_slice(&ip.octets());
            bytes[26..].copy_from_slice(&to.port().to_be_bytes());
        }
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[version, op], rest) = bytes.split_first_chunk()?;
        let (key, rest) = rest.split_first_chunk()?;
        let (ip, port) = rest.split_first_chunk::<16>()?;
        let to = SocketAddr::new(
            Ipv6Addr::from(*ip).to_canonical(),
            u16::from_be_bytes(port.try_into().ok()?),
        );
        let op = [Op::Share, Op::Tag, Op::Enroll]
            .into_iter()
            .find(|&known| known as u8 == op && version == VERSION)?;
        Some(Self {
            op,
            key: u64::from_be_bytes(*key),
            to: Some(to).filter(|to| to.port() != 0),
        })
    }
}

/// The manager's socket in the runtime directory `dir`.
pub fn socket_path(dir: &Path) -> PathBuf {
    dir.join("attach.sock")
}

/// Asks the manager, and returns the descriptor that it answers with.
pub fn ask_manager(
    dir: &Path,
    op: Op,
    handle: Handle,
    fd: BorrowedFd,
) -> io::Result<Option<OwnedFd>> {
    let channel = Channel::connect(socket_path(dir).as_os_str().as_bytes())?;
    channel.request(
        Request {
            op,
            key: handle.0,
            to: None,
        },
        Some(fd),
    )?;
    let mut answer = [0; 512];
    match channel.receive(&mut answer, TIMEOUT)? {
        ([0], fd) => Ok(fd),
        ([_, why @ ..], _) => Err(io::Error::other(String::from_utf8_lossy(why))),
        ([], _) => Err(ErrorKind::ConnectionReset.into()),
    }
}

/// One end of a connection. It allocates nothing, and waits only where it says so.
#[derive(Debug)]
pub struct Channel<S = OwnedFd>(pub S);

/// Room for a control message with one descriptor. The kernel closes any that do not fit.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    fd: i32,
}

const CONTROL: usize = size_of::<libc::cmsghdr>() + size_of::<i32>();

impl Channel {
    /// Connects to a path, or to an abstract name, which starts with a zero byte.
    pub fn connect(name: &[u8]) -> io::Result<Self> {
        // SAFETY: the address is plain data and is passed with a length within it; the new
        // descriptor has no other owner.
        unsafe {
            let mut address = libc::sockaddr_un {
                sun_family: libc::AF_UNIX as _,
                ..zeroed()
            };
            let path = address
                .sun_path
                .get_mut(..name.len())
                .ok_or(ErrorKind::InvalidFilename)?;
            path.iter_mut()
                .zip(name)
                .for_each(|(to, &from)| *to = from as _);
            let kind = libc::SOCK_STREAM | libc::SOCK_CLOEXEC | libc::SOCK_NONBLOCK;
            let socket = OwnedFd::from_raw_fd(check(libc::socket(libc::AF_UNIX, kind, 0))?);
            check(libc::connect(
                socket.as_raw_fd(),
                (&raw const address).cast(),
                2 + name.len() as u32,
            ))?;
            Ok(Self(socket))
        }
    }
}

impl<S: AsFd> Channel<S> {
    /// The user at the other end.
    pub fn peer_uid(&self) -> Option<u32> {
        // SAFETY: a `ucred` is plain data.
        unsafe {
            option::<libc::ucred>(
                self.0.as_fd().as_raw_fd(),
                libc::SOL_SOCKET,
                libc::SO_PEERCRED,
            )
        }
        .map(|peer| peer.uid)
    }

    /// Sends a request.
    pub fn request(&self, request: Request, fd: Option<BorrowedFd>) -> io::Result<()> {
        self.send(&request.encode(), fd)
    }

    /// Waits for a request, and answers with what `serve` makes of it.
    pub fn serve(
        &self,
        serve: impl FnOnce(Request, Option<OwnedFd>) -> Result<Option<OwnedFd>, String>,
    ) -> io::Result<()> {
        self.wait_for_request();
        let (request, fd) = self.take_request()?;
        self.answer(request.and_then(|request| serve(request, fd)))
    }

    /// Waits for a request, for as long as a client may take to send it.
    pub fn wait_for_request(&self) {
        self.wait(TIMEOUT);
    }

    /// Takes the request that has come, or why it is none. The kernel closes any descriptors but
    /// the first in this call, and their sender can make that block.
    pub fn take_request(&self) -> io::Result<(Result<Request, String>, Option<OwnedFd>)> {
        let mut bytes = [0; REQUEST];
        let (bytes, fd) = self.receive(&mut bytes, Duration::ZERO)?;
        let request = Request::decode(bytes).ok_or_else(|| "the request is not understood".into());
        Ok((request, fd))
    }

    /// Answers a request.
    pub fn answer(&self, outcome: Result<Option<OwnedFd>, String>) -> io::Result<()> {
        match outcome {
            Ok(fd) => self.send(&[0], fd.as_ref().map(AsFd::as_fd)),
            Err(why) => self.send(&[&[1], why.as_bytes()].concat(), None),
        }
    }

    /// Whether the other end has yet to read, or to discard, something that was sent.
    pub fn is_unread(&self) -> bool {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the request writes one `int`.
        let status = unsafe { libc::ioctl(self.0.as_fd().as_raw_fd(), libc::TIOCOUTQ, &mut bytes) };
        status == 0 && bytes > 0
    }

    fn wait(&self, timeout: Duration) {
        let mut wanted = libc::pollfd {
            fd: self.0.as_fd().as_raw_fd(),
            events: libc::POLLIN,
            revents: 0,
        };
        let deadline = crate::sys::now() + timeout;
        loop {
            let millis = (deadline - crate::sys::now()).as_millis() as i32;
            // SAFETY: it is given one `pollfd`.
            let status = unsafe { libc::poll(&mut wanted, 1, millis) };
            if status >= 0 || crate::sys::errno() != libc::EINTR {
                return;
            }
        }
    }

    fn send(&self, bytes: &[u8], fd: Option<BorrowedFd>) -> io::Result<()> {
        // SAFETY: the message points to locals that outlive the call, with their true sizes.
        unsafe {
            let mut part = libc::iovec {
                iov_base: bytes.as_ptr().cast_mut().cast(),
                iov_len: bytes.len(),
            };
            let (mut message, mut control) = (zeroed::<libc::msghdr>(), zeroed::<Control>());
            (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
            if let Some(fd) = fd {
                (control.header.cmsg_level, control.header.cmsg_type) =
                    (libc::SOL_SOCKET, libc::SCM_RIGHTS);
                (control.header.cmsg_len, control.fd) = (CONTROL as _, fd.as_raw_fd());
                (message.msg_control, message.msg_controllen) =
                    ((&raw mut control).cast(), CONTROL as _);
            }
            check(libc::sendmsg(
                self.0.as_fd().as_raw_fd(),
                &message,
                libc::MSG_NOSIGNAL | libc::MSG_DONTWAIT,
            ))
            .map(drop)
        }
    }

    /// Waits up to `timeout` for a message. An answer's first byte is 0 for success.
    pub fn receive<'a>(
        &self,
        buffer: &'a mut [u8],
        timeout: Duration,
    ) -> io::Result<(&'a [u8], Option<OwnedFd>)> {
        self.wait(timeout);
        let socket = self.0.as_fd().as_raw_fd();
        // SAFETY: the message points to locals and to `buffer`, with their true sizes; a
        // descriptor that comes has no other owner.
        unsafe {
            let mut part = libc::iovec {
                iov_base: buffer.as_mut_ptr().cast(),
                iov_len: buffer.len(),
            };
            let (mut message, mut control) = (zeroed::<libc::msghdr>(), zeroed::<Control>());
            (message.msg_iov, message.msg_iovlen) = (&raw mut part, 1);
            (message.msg_control, message.msg_controllen) =
                ((&raw mut control).cast(), CONTROL as _);
            let len = check(libc::recvmsg(
                socket,
                &mut message,
                libc::MSG_CMSG_CLOEXEC | libc::MSG_DONTWAIT,
            ))?;
            let has_fd = control.header.cmsg_type == libc::SCM_RIGHTS
                && control.header.cmsg_len == CONTROL as libc::size_t;
            Ok((
                &buffer[..len as usize],
                has_fd.then(|| OwnedFd::from_raw_fd(control.fd)),
            ))
        }
    }
}
