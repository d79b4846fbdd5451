//! `qos perf server`.

use std::{
    io::{self, Read, Write},
    net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket},
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use intserv::{Protocol, Rate, Time, duration};
use libqos::rsvp::{Accept, Session};
use nix::sys::socket::{setsockopt, sockopt};
use qos_lab::{receive_stamped, wall_clock};
use socket2::SockRef;

use super::{
    protocol::{self, Arrived, Control, Done, Hello, MAX_SESSIONS, Reply, STAMP, TIMEOUT, say},
    tally::Tally,
};

const TICK: Duration = Duration::from_millis(50);
/// This much silence after the client is done means that the rest is lost.
const QUIET: Duration = Duration::from_millis(700);
/// The time that a client has to say what it wants.
const GREETING: Duration = Duration::from_secs(2);
const MAX_BACKGROUND: u8 = 32;

/// Receive tests, one at a time
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The port to listen on; tests use the next two as well
    #[arg(long, value_name = "N", default_value = protocol::PORT, value_parser = clap::value_parser!(u16).range(1..65534))]
    port: u16,
    /// The address to listen on [default: all]
    #[arg(long, value_name = "ADDR")]
    bind: Option<IpAddr>,
    /// Refuse a longer test
    #[arg(long, value_name = "DURATION", default_value = "60s", value_parser = duration::parse)]
    max_duration: Duration,
    /// Refuse a faster test, and end one that turns out faster
    #[arg(long, value_name = "RATE", default_value = "10gbit")]
    max_rate: Rate,
}

pub fn main(args: &Args) -> Result<()> {
    let any = [IpAddr::from([0; 16]), IpAddr::from([0; 4])];
    let addresses: Vec<_> = args
        .bind
        .as_ref()
        .map_or(&any[..], std::slice::from_ref)
        .iter()
        .map(|&ip| SocketAddr::new(ip, args.port))
        .collect();
    let listener = TcpListener::bind(&addresses[..])
        .with_context(|| format!("cannot listen on port {}", args.port))?;
    say!("listening on {}", listener.local_addr()?);
    thread::scope(|scope| {
        let mut running: Option<thread::ScopedJoinHandle<()>> = None;
        for stream in listener.incoming().flatten() {
            // A client's next test may come while its last is being cleared away.
            let idle = |_| {
                running.as_ref().is_none_or(|test| test.is_finished()) || {
                    thread::sleep(TICK / 2);
                    false
                }
            };
            if !(0..8).any(idle) {
                let _ = say(
                    &stream,
                    &Reply::Refused("the server is busy with another test".into()),
                );
                continue;
            }
            running = Some(scope.spawn(move || {
                let client = stream
                    .peer_addr()
                    .map(|peer| peer.ip().to_canonical().to_string())
                    .unwrap_or_default();
                match serve(args, &stream) {
                    Ok(rate) => say!("{client}: received {rate}"),
                    Err(error) => {
                        say!("{client}: {error:#}");
                        let _ = say(&stream, &Reply::Refused(format!("{error:#}")));
                    }
                }
            }));
        }
    });
    Ok(())
}

/// What the threads of one test share.
struct Test<'a> {
    args: &'a Args,
    hello: Hello,
    secret: u64,
    client: IpAddr,
    /// The client has to be done by then.
    deadline: Instant,
    over: AtomicBool,
    sent: OnceLock<u64>,
    background: AtomicU64,
}

/// The test's data: each call gives a message and when it came, or nothing for now.
type Next<'a> = Box<dyn FnMut(&mut [u8]) -> io::Result<Option<Time>> + 'a>;

fn serve(args: &Args, stream: &TcpStream) -> Result<Rate> {
    let mut control = Control::new(stream.try_clone()?, GREETING)?;
    // A client that drips its greeting gets no more time than a silent one.
    let (greeted, wait) = std::sync::mpsc::channel::<()>();
    let hello: Hello = thread::scope(|scope| {
        scope.spawn(move || {
            wait.recv_timeout(GREETING)
                .is_err_and(|_| stream.shutdown(Shutdown::Read).is_ok())
        });
        (control.receive(), greeted.send(())).0
    })?;
    let length = Duration::from_millis(hello.millis);
    ensure!(
        (protocol::VERSION..=protocol::SESSIONS_VERSION).contains(&hello.version),
        "the server speaks up to version {} of the protocol",
        protocol::SESSIONS_VERSION
    );
    ensure!(
        hello.sessions <= MAX_SESSIONS,
        "the server allows {MAX_SESSIONS} sessions at most"
    );
    ensure!(
        length <= args.max_duration,
        "the server allows {} at most",
        duration::show(args.max_duration)
    );
    ensure!(
        hello.rate_bps <= Some(args.max_rate.bps()),
        "the server allows {} at most",
        args.max_rate
    );
    ensure!(
        hello.background <= MAX_BACKGROUND,
        "the server allows {MAX_BACKGROUND} background flows at most"
    );
    ensure!(
        usize::from(hello.payload) >= STAMP && hello.size > hello.payload,
        "the messages are too small"
    );

    let own = stream.local_addr()?;
    let at = |offset| SocketAddr::new(own.ip().to_canonical(), own.port() + offset);
    let (data, load) = (TcpListener::bind(at(1))?, TcpListener::bind(at(2))?);
    let datagrams = UdpSocket::bind(at(1))?;
    let accept = || {
        let session = Session::open(
            if hello.tcp {
                Protocol::TCP
            } else {
                Protocol::UDP
            },
            at(1).into(),
            None,
        )?;
        session.accept(Accept::default()).map(|()| session)
    };
    let session = hello
        .rsvp
        .then(accept)
        .transpose()
        .context("on the server")?;
    let (client, deadline) = (
        stream.peer_addr()?.ip().to_canonical(),
        Instant::now() + length + 2 * TIMEOUT,
    );
    let test = Test {
        args,
        hello,
        secret: rand::random(),
        client,
        deadline,
        over: false.into(),
        sent: OnceLock::new(),
        background: 0.into(),
    };
    say(
        stream,
        &Reply::Ready {
            secret: test.secret,
            clock: protocol::clock(),
        },
    )?;
    stream.set_read_timeout(None)?;
    let figures = thread::scope(|scope| {
        scope.spawn(|| match control.receive() {
            Ok(Done(sent)) => drop(test.sent.set(sent)),
            Err(_) => test.over.store(true, Relaxed),
        });
        for _ in 0..test.hello.background {
            scope.spawn(|| test.absorb(&load));
        }
        let figures = test.receive(stream, &data, &datagrams);
        test.over.store(true, Relaxed);
        let _ = stream.shutdown(Shutdown::Read);
        figures
    })?;
    let events = std::iter::from_fn(|| session.as_ref()?.events().next_within(Duration::ZERO));
    let delay_bound_us = events
        .filter_map(|event| event.delay_bound)
        .last()
        .map(qos_proto::micros);
    say(
        stream,
        &Reply::Report {
            figures,
            delay_bound_us,
        },
    )
    .map(|()| Rate::from_bps(figures.rate_bps))
}

fn is_quiet(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted | io::ErrorKind::ConnectionRefused
    )
}

impl Test<'_> {
    fn is_over(&self) -> bool {
        self.over.load(Relaxed) || Instant::now() > self.deadline
    }

    fn receive(
        &self,
        control: &TcpStream,
        data: &TcpListener,
        datagrams: &UdpSocket,
    ) -> Result<protocol::Figures> {
        if self.hello.tcp {
            return self.measure(control, self.stream(data)?);
        }
        setsockopt(datagrams, sockopt::RcvBufForce, &(16 << 20))
            .or_else(|_| setsockopt(datagrams, sockopt::RcvBuf, &(16 << 20)))?;
        setsockopt(datagrams, sockopt::ReceiveTimestampns, &true)?;
        datagrams.set_read_timeout(Some(TICK))?;
        match self.hello.sessions {
            0 => self.measure(control, self.datagrams(datagrams)),
            _ => self.measure_sessions(control, datagrams),
        }
    }

    /// Nothing is sent in answer, so the secret is enough to tell the client's messages.
    fn measure_sessions(
        &self,
        control: &TcpStream,
        socket: &UdpSocket,
    ) -> Result<protocol::Figures> {
        let mut sessions = vec![Arrived::NOTHING; self.hello.sessions.into()];
        let mut message = vec![0; 1 << 16];
        let headers = qos_lab::ip_udp_headers(socket.local_addr()?);
        let length = Duration::from_millis(self.hello.millis);
        let most = self.args.max_rate;
        let allowed = most.bytes_in(length + Duration::from_secs(1)).get();
        let mut figures = protocol::Figures::default();
        let mut bytes = 0;
        let mut heard = Instant::now();
        while (self.sent.get())
            .is_none_or(|&sent| figures.received < sent && heard.elapsed() < QUIET)
        {
            ensure!(
                !self.is_over(),
                "the client has gone, or has run over its time"
            );
            let (len, arrived) = match receive_stamped(socket, &mut message) {
                Err(error) if is_quiet(&error) => continue,
                received => received?,
            };
            if let Some((number, sent)) = protocol::read_stamp(&message[..len], self.secret)
                && let Some(session) = sessions.get_mut(number as usize)
            {
                session.add(sent, arrived);
                figures.received += 1;
                bytes += (len + headers) as u64;
                heard = Instant::now();
                ensure!(bytes <= allowed, "the server allows {most} at most");
            }
        }
        for session in sessions {
            say(control, &Reply::Session(session))?;
        }
        figures.rate_bps = intserv::mean_rate(intserv::Bytes::new(bytes), length).bps();
        Ok(figures)
    }

    fn accept(&self, listener: &TcpListener) -> io::Result<TcpStream> {
        SockRef::from(listener).set_read_timeout(Some(TICK))?;
        while !self.is_over() {
            if let Some((stream, _)) = listener
                .accept()
                .ok()
                .filter(|(_, peer)| peer.ip() == self.client)
            {
                // A connection that came before the listener had its timeout inherits none.
                stream.set_read_timeout(Some(TICK))?;
                stream.set_write_timeout(Some(TIMEOUT))?;
                return stream.set_nodelay(true).map(|()| stream);
            }
        }
        Err(io::Error::other("the client has gone"))
    }

    fn absorb(&self, listener: &TcpListener) -> io::Result<()> {
        let (mut stream, mut buffer) = (self.accept(listener)?, vec![0; 1 << 16]);
        while !self.is_over() {
            match stream.read(&mut buffer) {
                Ok(len @ 1..) => drop(self.background.fetch_add(len as u64, Relaxed)),
                Err(error) if is_quiet(&error) => {}
                _ => break,
            }
        }
        Ok(())
    }

    fn stream(&self, listener: &TcpListener) -> io::Result<Next<'_>> {
        let (mut stream, mut filled) = (
            io::BufReader::with_capacity(1 << 18, self.accept(listener)?),
            0,
        );
        Ok(Box::new(move |message| {
            filled += match stream.read(&mut message[filled..])? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                len => len,
            };
            filled %= message.len();
            if filled == 0 && self.hello.echo {
                stream.get_mut().write_all(message)?;
            }
            Ok((filled == 0).then(wall_clock))
        }))
    }

    /// The socket is connected to the client at its first message, so it answers nobody else.
    fn datagrams<'a>(&'a self, socket: &'a UdpSocket) -> Next<'a> {
        let mut connected = false;
        Box::new(move |message| {
            if !connected {
                let (_, peer) = socket.peek_from(message)?;
                connected = peer.ip() == self.client
                    && protocol::read_stamp(message, self.secret).is_some()
                    && socket.connect(peer).is_ok();
            }
            let (len, time) = receive_stamped(socket, message)?;
            let valid = connected
                && len == message.len()
                && protocol::read_stamp(message, self.secret).is_some();
            if valid && self.hello.echo {
                socket.send(message)?;
            }
            Ok(valid.then_some(time))
        })
    }

    fn measure(&self, control: &TcpStream, mut next: Next) -> Result<protocol::Figures> {
        let (mut message, size) = (vec![0; self.hello.payload.into()], self.hello.size);
        let (mut all, mut second) = (Tally::default(), Tally::default());
        let (mut start, mut heard, mut load) = (None::<(Instant, Instant)>, Instant::now(), [0; 2]);
        while self
            .sent
            .get()
            .is_none_or(|&sent| all.received < sent && heard.elapsed() < QUIET)
        {
            ensure!(
                !self.is_over(),
                "the client has gone, or has run over its time"
            );
            match next(&mut message) {
                Ok(Some(arrived)) => {
                    heard = Instant::now();
                    if start.is_none() {
                        (start, load) = (Some((heard, heard)), [self.background.load(Relaxed); 2]);
                    }
                    let (sequence, sent) = protocol::read_stamp(&message, self.secret)
                        .context("the data is not this test's")?;
                    [&mut all, &mut second]
                        .into_iter()
                        .for_each(|tally| tally.add(sequence, sent, arrived));
                }
                Err(error) if !is_quiet(&error) => bail!(error),
                _ => {}
            }
            if let Some((_, since)) = start
                .as_mut()
                .filter(|start| start.1.elapsed() >= Duration::from_secs(1))
            {
                let (length, total) = (
                    std::mem::replace(since, Instant::now()).elapsed(),
                    self.background.load(Relaxed),
                );
                let mut figures = second.take(size, Some(length), None);
                figures.background_bps = ((total - std::mem::replace(&mut load[1], total)) as f64
                    * 8.0
                    / figures.seconds) as u64;
                let most = self.args.max_rate;
                ensure!(
                    figures.rate_bps + figures.background_bps <= most.scale(11, 10).bps(),
                    "the server allows {most} at most"
                );
                say(control, &Reply::Interval(figures))?;
            }
        }
        let (seconds, load) = (
            start.map_or(1.0, |start| start.0.elapsed().as_secs_f64()),
            self.background.load(Relaxed) - load[0],
        );
        Ok(protocol::Figures {
            background_bps: (load as f64 * 8.0 / seconds) as u64,
            ..all.take(size, None, self.sent.get().copied())
        })
    }
}
