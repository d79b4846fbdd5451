//! Other network namespaces, by the ids that ours knows them by.

use std::{
    fs::File,
    io,
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::Path,
};

use qos_netlink::Netlink;

use super::Error;
use crate::classifier::topology::reachable_namespaces;

#[derive(Default)]
pub struct Namespaces(Option<View>);

struct View {
    netlink: Netlink,
    /// Those that a veth leads to.
    reachable: Vec<u32>,
    /// A namespace can have an id for itself.
    own: Option<u32>,
}

/// The process in a path such as `/proc/7/ns/net`.
pub fn process_in(path: &str) -> Option<u32> {
    let pid = path.strip_prefix("/proc/")?.strip_suffix("/ns/net")?;
    pid.parse().ok()
}

impl View {
    fn read() -> qos_netlink::Result<Self> {
        let mut netlink = Netlink::open()?;
        // Listing the links gives an id to each namespace that one leads to.
        let reachable = reachable_namespaces(&netlink.links()?);
        Ok(Self {
            own: netlink.namespace_id_of(std::process::id())?,
            netlink,
            reachable,
        })
    }

    fn id(&mut self, name: &str) -> io::Result<Option<u32>> {
        if let Some(pid) = process_in(name) {
            return Ok(self.netlink.namespace_id_of(pid)?);
        }
        // It is not kept open, which would keep a container's interfaces after its end.
        let mut options = File::options();
        options.read(true).custom_flags(libc::O_NONBLOCK);
        let file = options.open(Path::new("/run/netns").join(name))?;
        Ok(Some(self.netlink.namespace_id(file.as_fd())?))
    }
}

impl Namespaces {
    fn view(&mut self) -> qos_netlink::Result<&mut View> {
        let view = self.0.take().map_or_else(View::read, Ok)?;
        Ok(self.0.insert(view))
    }

    /// The id of the namespace with this name or path, if a veth leads to it.
    pub fn find(&mut self, name: &str) -> Result<u32, Error> {
        let failed = |cause| Error::NoNamespace {
            name: name.into(),
            cause,
        };
        let view = self.view().map_err(|error| failed(error.into()))?;
        let id = view.id(name).map_err(failed)?;
        id.filter(|id| view.reachable.contains(id))
            .ok_or_else(|| Error::NoVeth(name.into()))
    }

    /// Whether a process is in another namespace, which has a network. Where `/proc` hides it,
    /// only a namespace that has had a link to ours is seen.
    pub fn is_elsewhere(&mut self, pid: u32) -> bool {
        qos_process::has_other_network(pid)
            || self.view().is_ok_and(|view| {
                let id = view.netlink.namespace_id_of(pid);
                id.is_ok_and(|id| id.is_some() && id != view.own)
            })
    }
}
