//! Packet captures, decoded by tshark.

use std::{
    fs,
    os::fd::{AsRawFd, OwnedFd},
    path::PathBuf,
    sync::atomic::{AtomicU32, Ordering},
};

use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{
        AddressFamily, SockFlag, SockProtocol, SockType, bind, setsockopt, socket, sockopt,
    },
};
use qos_lab::{Host, receive_stamped};

use super::{Program, wait_until};

/// Room for the packets between two looks at the capture.
const BUFFER: usize = 64 << 20;

/// The frames that pass an interface in both directions. A frame that has passed is in the
/// capture at once, which no capturing tool promises.
pub struct Capture {
    host: Host,
    socket: OwnedFd,
    pcap: Vec<u8>,
    path: PathBuf,
}

impl Capture {
    /// Starts to capture. Choose the receiving end of a link: the user engine sends past taps.
    pub fn start(host: &Host, interface: &str) -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let socket = host.run(|| {
            let flags = SockFlag::SOCK_NONBLOCK | SockFlag::SOCK_CLOEXEC;
            let all = SockProtocol::EthAll;
            let socket = socket(AddressFamily::Packet, SockType::Raw, flags, all).unwrap();
            let mut addresses = getifaddrs()
                .unwrap()
                .filter(|a| a.interface_name == interface);
            let link = addresses.find_map(|a| a.address?.as_link_addr().copied());
            bind(socket.as_raw_fd(), &link.expect("no such interface")).unwrap();
            socket
        });
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))
            .unwrap();
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true).unwrap();
        // Until it was bound, it took frames from every interface.
        while receive_stamped(&socket, &mut [0]).is_ok() {}
        // Nanosecond times, version 2.4, no time zone or accuracy, the largest frame, Ethernet.
        let header = [0xa1b2_3c4d_u32, 2 << 16 | 4, 0, 0, 1 << 18, 1];
        let name = format!("{}.pcap", COUNT.fetch_add(1, Ordering::Relaxed));
        Self {
            host: host.clone(),
            socket,
            pcap: header.map(u32::to_be_bytes).concat(),
            path: host.runtime_dir().join(name),
        }
    }

    /// Writes the frames so far to a pcap file, and returns its path.
    pub fn save(&mut self) -> PathBuf {
        let mut frame = vec![0; 1 << 18];
        while let Ok((len, time)) = receive_stamped(&self.socket, &mut frame) {
            let (seconds, nanos) = (
                time.as_nanos() / 1_000_000_000,
                time.as_nanos() % 1_000_000_000,
            );
            for word in [seconds, nanos, len as u64, len as u64] {
                self.pcap.extend((word as u32).to_be_bytes());
            }
            self.pcap.extend(&frame[..len]);
        }
        fs::write(&self.path, &self.pcap).unwrap();
        self.path.clone()
    }

    /// The output of tshark, with these arguments, on the frames so far.
    #[track_caller]
    pub fn tshark(&mut self, args: &[&str]) -> String {
        let mut command = self.host.command("tshark").words("-n -r").word(self.save());
        command.args(args);
        command.finish().exits(0).stdout
    }

    /// One row of `fields` for each frame that passes the display filter.
    #[track_caller]
    pub fn fields(&mut self, filter: &str, fields: &[&str]) -> Vec<Vec<String>> {
        let mut args = vec!["-Y", filter, "-T", "fields"];
        args.extend(fields.iter().flat_map(|field| ["-e", field]));
        let row = |line: &str| line.split('\t').map(String::from).collect();
        self.tshark(&args).lines().map(row).collect()
    }

    /// The number of frames that pass the display filter.
    #[track_caller]
    pub fn count(&mut self, filter: &str) -> usize {
        self.fields(filter, &["frame.number"]).len()
    }

    /// Waits for a frame that passes the display filter.
    #[track_caller]
    pub fn wait_for(&mut self, filter: &str) {
        wait_until(&format!("a frame with {filter}"), || self.count(filter) > 0);
    }
}
