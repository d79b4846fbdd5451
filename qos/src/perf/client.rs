//! `qos perf client`.

use std::{
    io::Write,
    net::{SocketAddr, TcpStream, ToSocketAddrs},
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use intserv::{Bytes, Flow, Flowspec, Protocol, Rate, Service, Spec, duration};
use libqos::{Request, Shaping};
use socket2::{Domain, Socket, Type};

use super::{
    protocol::{self, Control, Done, Hello, Reply, STAMP, TIMEOUT, say},
    report::{self, Delay, Outcome},
    send, worst_case,
};
use crate::{
    args::service,
    exit::{block_on, usage},
    reserve::{first_answer, signal},
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Reserve {
    None,
    /// On this host's link
    Local,
    /// On every hop
    Rsvp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Level {
    /// Policing only: the sender knows nothing of the reservation
    None,
    Session,
    Packet,
}

/// Send a test, and say whether the promise was kept; if not, the exit status is 1
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The server's address or name
    server: String,
    /// Its port
    #[arg(long, value_name = "N", default_value = protocol::PORT, value_parser = clap::value_parser!(u16).range(1..65534))]
    port: u16,
    /// The rate to reserve and to send; give several, with commas, for a sweep, or for the sessions
    /// of a worst case
    #[arg(
        long,
        value_name = "RATE",
        required = true,
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    pub rate: Vec<Rate>,
    /// The protocol
    #[arg(long, default_value = "udp", value_parser = ["udp", "tcp"])]
    proto: String,
    /// A stream; requests that each wait for their response; or sessions that all send the worst
    /// traffic that conforms, beside floods
    #[arg(long, default_value = "stream", value_parser = ["stream", "rr", "worst-case"])]
    test: String,
    /// For a worst case: the sessions at each rate [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    pub sessions: Option<u16>,
    /// The delay bound to ask for, on this host's link
    #[arg(long, value_name = "DURATION", value_parser = duration::parse)]
    delay: Option<Duration>,
    /// The burst to ask for [default: as for qos reserve]
    #[arg(long, value_name = "SIZE")]
    pub burst: Option<Bytes>,
    /// Where to reserve
    #[arg(long, default_value = "local")]
    reserve: Reserve,
    /// The service
    #[arg(long, default_value = "guaranteed", value_parser = service())]
    service: Service,
    /// Where traffic that is ahead of its rate waits
    #[arg(long, default_value = "session")]
    shaping: Level,
    /// Send as fast as the socket allows, and not at the rate
    #[arg(long)]
    greedy: bool,
    /// The size of each message as an IP datagram [default: 1000 for UDP, 1500 for TCP]
    #[arg(long, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(96..=65_000))]
    pub size: Option<u16>,
    /// How long each test lasts
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = duration::parse)]
    pub duration: Duration,
    /// Flood the path with this many TCP flows meanwhile
    #[arg(long, value_name = "N", default_value = "0")]
    pub background: u8,
    /// Write the results to this file
    #[arg(long, value_name = "FILE")]
    pub json: Option<PathBuf>,
    /// Write plots to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Args {
    fn is_worst_case(&self) -> bool {
        self.test == "worst-case"
    }

    /// Refuses flags that the test would not heed.
    fn check(&self) -> Result<()> {
        if self.delay.is_some() && self.reserve != Reserve::Local {
            return Err(usage("--delay needs --reserve local"));
        }
        if self.sessions.is_some() && !self.is_worst_case() {
            return Err(usage("--sessions needs --test worst-case"));
        }
        let is_plain = self.proto == "udp"
            && self.reserve == Reserve::Local
            && self.service == Service::Guaranteed
            && !self.greedy
            && self.svg.is_none();
        if self.is_worst_case() && !is_plain {
            return Err(usage(
                "a worst case is guaranteed UDP on this host's link: leave out --proto, --reserve, \
                 --service, --greedy and --svg",
            ));
        }
        Ok(())
    }

    /// A local request, with the delay that was asked for.
    pub fn request(&self, flowspec: Flowspec) -> Request {
        let request = Request::new(flowspec).name("qos perf");
        match (self.delay, self.burst) {
            (None, _) => request,
            (Some(delay), None) => request.delay(delay).any_burst(),
            (Some(delay), Some(_)) => request.delay(delay),
        }
    }
}

pub fn main(args: &Args) -> Result<()> {
    args.check()?;
    if args.duration < Duration::from_millis(100) {
        return Err(usage("a test lasts 100 ms at least"));
    }
    let addresses = (args.server.as_str(), args.port)
        .to_socket_addrs()
        .with_context(|| format!("cannot find {:?}", args.server))?;
    let addresses: Vec<_> = addresses.collect();
    if args.is_worst_case() {
        return worst_case::main(args, &addresses);
    }
    let outcomes = args
        .rate
        .iter()
        .map(|&rate| test(args, &addresses, rate))
        .collect::<Result<Vec<_>>>()?;
    report::write(&outcomes, args.json.as_deref(), args.svg.as_deref())?;
    let broken = outcomes
        .iter()
        .filter(|outcome| outcome.broken().is_some())
        .count();
    ensure!(
        broken == 0,
        "the promise was broken in {broken} of {} tests",
        outcomes.len()
    );
    Ok(())
}

pub fn reply(control: &mut Control) -> Result<Reply> {
    match control.receive()? {
        Reply::Refused(why) => bail!("{}", why.replace(char::is_control, "?")),
        reply => Ok(reply),
    }
}

/// A reservation, for as long as this lives.
struct Held {
    shaped: Option<libqos::Socket<Socket>>,
    bound: Option<Duration>,
    _keeps: Option<Box<dyn Send>>,
}

fn reserve(args: &Args, socket: &Socket, flow: Flow, flowspec: Flowspec) -> Result<Held> {
    let shaping = match args.shaping {
        Level::None => None,
        Level::Session => Some(Shaping::Session),
        Level::Packet => Some(Shaping::Packet),
    };
    let copy = shaping
        .map(|shaping| socket.try_clone().map(|copy| (copy, shaping)))
        .transpose()?;
    Ok(match args.reserve {
        Reserve::None => Held {
            shaped: None,
            bound: None,
            _keeps: None,
        },
        Reserve::Local => {
            let reservation = args.request(flowspec).flow(flow).reserve()?;
            let shaped = copy
                .map(|(copy, shaping)| reservation.attach(copy, shaping))
                .transpose()?;
            Held {
                shaped,
                bound: reservation.grant().delay_bound,
                _keeps: Some(Box::new(reservation)),
            }
        }
        Reserve::Rsvp => {
            let session = signal(flow, flowspec.into(), &Default::default())?;
            block_on(first_answer(&session, flow, Some(TIMEOUT)))?;
            let shaped = copy
                .map(|(copy, shaping)| session.attach(copy, shaping))
                .transpose()?;
            Held {
                shaped,
                bound: None,
                _keeps: Some(Box::new(session)),
            }
        }
    })
}

pub fn connect(args: &Args, addresses: &[SocketAddr]) -> Result<TcpStream> {
    let mut failure = anyhow!("it has no address");
    let stream = addresses.iter().find_map(|to| {
        TcpStream::connect_timeout(to, TIMEOUT)
            .map_err(|error| failure = error.into())
            .ok()
    });
    stream
        .ok_or(failure)
        .with_context(|| format!("cannot reach {}; run `qos perf server` there", args.server))
}

fn test(args: &Args, addresses: &[SocketAddr], rate: Rate) -> Result<Outcome> {
    let stream = connect(args, addresses)?;
    let (server, tcp) = (stream.peer_addr()?, args.proto == "tcp");
    let at = |offset| SocketAddr::new(server.ip(), server.port() + offset);
    let size = args.size.unwrap_or(if tcp { 1500 } else { 1000 });
    let payload = (size - qos_lab::ip_udp_headers(server) as u16 - if tcp { 24 } else { 0 })
        .max(STAMP as u16);
    let (rsvp, rate_bps, millis) = (
        args.reserve == Reserve::Rsvp,
        (!args.greedy).then_some(rate.bps()),
        args.duration.as_millis() as u64,
    );
    let hello = Hello {
        version: protocol::VERSION,
        tcp,
        echo: args.test == "rr",
        rsvp,
        rate_bps,
        size,
        payload,
        millis,
        background: args.background,
        sessions: 0,
    };
    let mut control = Control::new(stream.try_clone()?, 3 * TIMEOUT)?;
    say(&stream, &hello)?;
    let Reply::Ready { secret, clock } = reply(&mut control)? else {
        bail!("the server answers out of turn");
    };

    let socket = Socket::new(
        Domain::for_address(server),
        if tcp { Type::STREAM } else { Type::DGRAM },
        None,
    )?;
    socket
        .connect_timeout(&at(1).into(), TIMEOUT)
        .with_context(|| format!("cannot connect to {}", at(1)))?;
    socket.set_write_timeout(Some(TIMEOUT))?;
    if tcp {
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_notsent_lowat(1 << 16)?;
    }
    let from = socket
        .local_addr()?
        .as_socket()
        .context("the socket has no address")?;
    let flow = Flow {
        protocol: if tcp { Protocol::TCP } else { Protocol::UDP },
        from: from.into(),
        to: at(1).into(),
    };
    let spec = Spec {
        rate,
        burst: args.burst,
        peak: None,
        min_packet: None,
        max_packet: Some(size.max(1500).into()),
    };
    let flowspec = Flowspec::new(args.service, spec.into());
    let held = reserve(args, &socket, flow, flowspec)?;
    let promise = (args.reserve != Reserve::None).then_some(flowspec);
    let delay = if hello.echo {
        Delay::RoundTrip
    } else if clock == protocol::clock() {
        Delay::OneWay
    } else {
        Delay::AboveLowest
    };
    say!(
        "{flow}, {}",
        promise.map_or(format!("{rate} with no reservation"), |flowspec| flowspec
            .to_string())
    );

    let over = AtomicBool::new(false);
    let (sending, listening) = thread::scope(|scope| {
        for _ in 0..args.background {
            scope.spawn(|| send::background(at(2), &over));
        }
        let listener = scope.spawn(|| {
            listen(&mut control, delay)
                .inspect_err(|_| drop(socket.shutdown(std::net::Shutdown::Both)))
        });
        if args.background > 0 {
            thread::sleep(send::FLOOD_START);
        }
        let sending = send::stream(&hello, secret, &socket, |message| match &held.shaped {
            Some(shaped) => { shaped }.write_all(message),
            None => (&socket).write_all(message),
        });
        let _ = sending.as_ref().map_or_else(
            |_| Ok(stream.shutdown(std::net::Shutdown::Write)?),
            |(sent, _)| say(&stream, &Done(*sent)),
        );
        (sending, (listener.join(), over.store(true, Relaxed)).0)
    });
    let (intervals, mut figures, bound) =
        listening.map_err(|_| anyhow!("a thread has failed"))??;
    let (sent, mut trips) = sending.context("cannot send")?;
    if hello.echo {
        figures = protocol::Figures {
            background_bps: figures.background_bps,
            ..trips.take(size, None, Some(sent))
        };
    }
    let conforms = !args.greedy || (args.shaping == Level::Session && promise.is_some());
    let outcome = Outcome {
        rate,
        promise,
        conforms,
        bound: held.bound.or(bound),
        delay,
        hello,
        sent,
        intervals,
        figures,
    };
    say!("{outcome}");
    Ok(outcome)
}

type Heard = (Vec<protocol::Figures>, protocol::Figures, Option<Duration>);

/// Prints the server's lines until its report.
fn listen(control: &mut Control, delay: Delay) -> Result<Heard> {
    let mut intervals = Vec::new();
    loop {
        match reply(control)? {
            Reply::Interval(figures) => {
                say!("{}", report::interval(intervals.len(), &figures, delay));
                intervals.push(figures);
            }
            Reply::Report {
                figures,
                delay_bound_us,
            } => {
                return Ok((
                    intervals,
                    figures,
                    delay_bound_us.map(Duration::from_micros),
                ));
            }
            _ => bail!("the server answers out of turn"),
        }
    }
}
