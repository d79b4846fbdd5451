//! Building test programs, and receiving what they send.

use std::{
    io::Read,
    net::{SocketAddr, TcpListener},
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    thread::{self, JoinHandle},
};

use intserv::Rate;
use qos_lab::{Arrival, Host, Trace, wall_clock};

use super::Program;

/// What test programs reserve: their million bytes take two seconds.
pub const RATE: Rate = Rate::from_mbit(4);

/// A file of the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .unwrap()
        .join(path)
}

/// Reference material, which is beside the checkout of developers only. Mark a test that reads it
/// `#[ignore]`, with the reason; CI runs those too.
#[track_caller]
pub fn shared(path: &str) -> PathBuf {
    let path = source("../shared").join(path);
    assert!(path.exists(), "this test needs {}", path.display());
    path
}

/// Compiles a C file of the checkout, and returns the program's path.
#[track_caller]
pub fn cc(host: &Host, file: &str, flags: &str) -> String {
    let program =
        host.runtime_dir()
            .join(format!("{}-{}", file.replace(['/', '.'], "-"), flags.len()));
    let command = host
        .command("cc")
        .words("-O1 -pthread -o")
        .word(&program)
        .word(source(file));
    command.words(flags).finish().exits(0);
    program.to_str().unwrap().into()
}

/// Reads TCP connections to their ends.
pub struct Drain(JoinHandle<(Vec<Vec<u8>>, Trace)>);

impl Drain {
    pub fn bind(host: &Host, address: SocketAddr, connections: usize) -> Self {
        let listener = host.bind(|| TcpListener::bind(address)).unwrap();
        Self::of(connections, move || listener.accept().unwrap().0)
    }

    pub fn of<S: Read + Send + 'static>(
        connections: usize,
        mut open: impl FnMut() -> S + Send + 'static,
    ) -> Self {
        Self(thread::spawn(move || {
            let arrivals = Arc::new(Mutex::new(Vec::new()));
            let read = |_| {
                let (mut stream, arrivals) = (open(), arrivals.clone());
                thread::spawn(move || {
                    let (mut data, mut buffer) = (Vec::new(), [0; 1 << 16]);
                    while let Ok(len @ 1..) = stream.read(&mut buffer) {
                        data.extend(&buffer[..len]);
                        let mut arrivals = arrivals.lock().unwrap();
                        // With the headers that full segments have.
                        let (size, received) = (len as u64 * 1500 / 1448, wall_clock());
                        arrivals.push(Arrival {
                            sequence: 0,
                            sent: received,
                            received,
                            size,
                        });
                    }
                    data
                })
            };
            let readers: Vec<_> = (0..connections).map(read).collect();
            let data = readers
                .into_iter()
                .map(|reader| reader.join().unwrap())
                .collect();
            (
                data,
                Trace {
                    sent: 0,
                    arrivals: arrivals.lock().unwrap().clone(),
                },
            )
        }))
    }

    /// What came on each connection, and when.
    pub fn finish(self) -> (Vec<Vec<u8>>, Trace) {
        super::wait_until("the connections to end", || self.0.is_finished());
        self.0.join().unwrap()
    }

    /// The same, for senders of `total` bytes that count modulo 251.
    #[track_caller]
    pub fn finish_pattern(self, total: usize) -> Trace {
        let (all, trace) = self.finish();
        assert_eq!(all.iter().map(Vec::len).sum::<usize>(), total);
        for data in all {
            assert_eq!(
                data.iter()
                    .enumerate()
                    .position(|(at, &byte)| usize::from(byte) != at % 251),
                None
            );
        }
        trace
    }
}
