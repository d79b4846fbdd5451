//! One host: a network namespace and a runtime directory.

use std::{
    ffi::OsStr,
    fs::{self, File, Permissions},
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::{
        fd::{AsFd, BorrowedFd, OwnedFd},
        unix::fs::PermissionsExt,
    },
    panic,
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns, unshare};
use qos_netlink::Netlink;
use tempfile::TempDir;

use crate::{Port, child, network::has_ipv6, wait_for};

/// A host of a [`crate::Lab`]. Clones are the same host, which lasts as long as any of them,
/// or any of its sockets or programs.
#[derive(Debug, Clone)]
pub struct Host {
    name: Arc<str>,
    namespace: Arc<OwnedFd>,
    runtime_dir: PathBuf,
    interfaces: Arc<AtomicU32>,
    _files: Arc<TempDir>,
}

fn on_new_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join()).unwrap_or_else(|p| panic::resume_unwind(p))
}

impl Host {
    pub(crate) fn new(name: &str, files: Arc<TempDir>) -> Result<Self> {
        let namespace = on_new_thread(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        })
        .context("cannot make a network namespace; run this with sudo")?;
        let runtime_dir = files.path().join(name);
        fs::create_dir(&runtime_dir).with_context(|| format!("cannot add the host {name}"))?;
        fs::set_permissions(&runtime_dir, Permissions::from_mode(0o755))?;
        let host = Self {
            name: name.into(),
            namespace: Arc::new(namespace.into()),
            runtime_dir,
            interfaces: Arc::default(),
            _files: files,
        };
        host.set_up("lo", true)?;
        // A new namespace inherits these from the machine.
        host.set_forwarding(false)?;
        for scope in ["all", "default"] {
            host.sysctl(&format!("ipv4/conf/{scope}/rp_filter"), "0")?;
            if has_ipv6() {
                host.sysctl(&format!("ipv6/conf/{scope}/accept_dad"), "0")?;
            }
        }
        Ok(host)
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The `QOS_RUNTIME_DIR` of its programs.
    pub fn runtime_dir(&self) -> &Path {
        &self.runtime_dir
    }

    /// Its network namespace.
    pub fn namespace(&self) -> BorrowedFd<'_> {
        self.namespace.as_fd()
    }

    pub(crate) fn next_interface(&self) -> String {
        format!("eth{}", self.interfaces.fetch_add(1, Ordering::Relaxed))
    }

    fn join(&self) {
        setns(self.namespace(), CloneFlags::CLONE_NEWNET)
            .expect("a process that made a namespace may enter it");
    }

    /// Runs `work` in this host and waits for it. A socket that it returns stays in the host.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        on_new_thread(|| {
            self.join();
            work()
        })
    }

    /// Makes a socket with `bind`, and waits if its port is taken. A socket that has been closed
    /// keeps its port while another thread's child is between `fork` and `exec`.
    pub fn bind<T: Send>(&self, bind: impl Fn() -> io::Result<T> + Sync) -> io::Result<T> {
        let is_free = |outcome: &io::Result<T>| {
            !outcome
                .as_ref()
                .is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse)
        };
        wait_for("a port", || Some(self.run(&bind)).filter(is_free))
            .unwrap_or_else(|_| self.run(&bind))
    }

    /// Starts a thread in this host.
    pub fn spawn<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        let host = self.clone();
        thread::spawn(move || {
            host.join();
            work()
        })
    }

    /// A command that runs in this host. The program is killed when the thread that spawned it
    /// ends, so use [`crate::Process`] for one that runs in the background.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.confined(program.as_ref(), None)
    }

    /// The same, with this user and group id and no capabilities. It needs the real root.
    pub fn command_as(&self, id: u32, program: impl AsRef<OsStr>) -> Command {
        self.confined(program.as_ref(), Some(id))
    }

    fn confined(&self, program: &OsStr, user: Option<u32>) -> Command {
        let mut command = Command::new(program);
        command
            .env("QOS_RUNTIME_DIR", &self.runtime_dir)
            // With it, our programs would wrap the lines that the lab searches.
            .env_remove("COLUMNS")
            .env_remove("NOTIFY_SOCKET");
        child::confine(&mut command, self.namespace.clone(), user);
        command
    }

    /// A netlink connection to this host.
    pub fn netlink(&self) -> Result<Netlink> {
        Ok(self.run(Netlink::open)?)
    }

    /// Sets a value under `/proc/sys/net`, such as `ipv4/tcp_ecn`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        let path = Path::new("/proc/sys/net").join(key);
        self.run(|| fs::write(&path, value))
            .with_context(|| format!("cannot write {} in {}", path.display(), self.name))
    }

    /// Makes this host a router, or not.
    pub fn set_forwarding(&self, on: bool) -> Result<()> {
        let value = if on { "1" } else { "0" };
        if has_ipv6() {
            self.sysctl("ipv6/conf/all/forwarding", value)?;
        }
        self.sysctl("ipv4/ip_forward", value)
    }

    /// The index of an interface.
    pub fn index(&self, interface: &str) -> Result<u32> {
        let link = self.netlink()?.link(interface)?;
        let link = link.with_context(|| format!("{} has no interface {interface}", self.name))?;
        Ok(link.index)
    }

    /// Takes an interface up or down. Going down loses its routes and its IPv6 addresses.
    pub fn set_up(&self, interface: &str, up: bool) -> Result<()> {
        Ok(self.netlink()?.set_up(self.index(interface)?, up)?)
    }

    /// Sends what has no other route to the neighbour `via`, in IPv4 and IPv6.
    pub fn default_route(&self, via: &Port) -> Result<()> {
        self.routes((Ipv4Addr::UNSPECIFIED, 0), (Ipv6Addr::UNSPECIFIED, 0), via)
    }

    /// Routes the networks that `to` is on through the neighbour `via`, in place of any route
    /// that they had.
    pub fn route(&self, to: &Port, via: &Port) -> Result<()> {
        let (v4, v6) = to.networks();
        self.routes(v4, v6, via)
    }

    fn routes(&self, v4: (Ipv4Addr, u8), v6: (Ipv6Addr, u8), via: &Port) -> Result<()> {
        let mut netlink = self.netlink()?;
        netlink.set_route(IpAddr::V4(v4.0), v4.1, Some(via.v4), None)?;
        if has_ipv6() {
            netlink.set_route(IpAddr::V6(v6.0), v6.1, Some(via.v6), None)?;
        }
        Ok(())
    }
}
