//! `qos perf client --test worst-case`: many sessions at once send the worst traffic that conforms,
//! beside floods, and each is held against its own bound.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use intserv::{Flow, Flowspec, Protocol, Rate, Service, Spec, Tspec, duration::show};
use libqos::Reservation;
use qos_lab::{Sent, attack, watch_timers};
use qos_proto::micros;
use qos_sim::{Adversary, Pattern};
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use super::{
    client::{Args, connect, reply},
    protocol::{self, Arrived, Control, Done, Hello, MAX_SESSIONS, Reply, TIMEOUT, say},
    send,
};
use crate::exit::usage;

/// The smallest datagram that has room for a stamp, in either family.
const SMALLEST: u16 = 96;
/// The TCP flows of the flood, if none are asked for.
const FLOOD: u8 = 4;
/// Every so many sessions, one is smooth.
const SMOOTH_EVERY: usize = 4;
/// The rows that are shown of a large set.
const SHOWN: usize = 10;

struct Session {
    reservation: Reservation,
    tspec: Tspec,
    bound: Duration,
}

/// How one session fared.
struct Outcome {
    tspec: Tspec,
    bound: Duration,
    sent: u64,
    lost: u64,
    /// Its highest delay, above the lowest of any session, which stands for the path's own.
    delay: Duration,
    /// What late timers and slow calls can account for.
    excused: Duration,
}

impl Outcome {
    fn is_kept(&self) -> bool {
        self.lost == 0 && self.delay <= self.bound + self.excused
    }

    fn to_json(&self) -> Value {
        json!({
            "rate_bps": self.tspec.rate.bps(),
            "burst_bytes": self.tspec.burst.get(),
            "sent": self.sent,
            "lost": self.lost,
            "delay_max_us": micros(self.delay),
            "delay_bound_us": micros(self.bound),
            "promise_kept": self.is_kept(),
        })
    }
}

pub fn main(args: &Args, addresses: &[SocketAddr]) -> Result<()> {
    let rates = args.rate.repeat(args.sessions.unwrap_or(1).into());
    if rates.len() > usize::from(MAX_SESSIONS) {
        return Err(usage(format!("a test has {MAX_SESSIONS} sessions at most")));
    }
    let stream = connect(args, addresses)?;
    let server = stream.peer_addr()?;
    let at = |offset| SocketAddr::new(server.ip(), server.port() + offset);
    let mut sockets = Vec::new();
    let mut sessions = Vec::new();
    for &rate in &rates {
        let socket = UdpSocket::bind((stream.local_addr()?.ip(), 0))?;
        socket.connect(at(1))?;
        let reserved = reserve(args, &socket, rate);
        sessions.push(
            reserved
                .with_context(|| format!("session {} of {}", sessions.len() + 1, rates.len()))?,
        );
        sockets.push(socket);
    }
    let total = rates
        .iter()
        .fold(Rate::ZERO, |sum, rate| sum.saturating_add(*rate));
    let hello = Hello {
        version: protocol::SESSIONS_VERSION,
        tcp: false,
        echo: false,
        rsvp: false,
        rate_bps: Some(total.bps()),
        size: SMALLEST,
        payload: protocol::STAMP as u16,
        millis: args.duration.as_millis() as u64,
        background: if args.background == 0 {
            FLOOD
        } else {
            args.background
        },
        sessions: rates.len() as u16,
    };
    let mut control = Control::new(stream.try_clone()?, 3 * TIMEOUT)?;
    say(&stream, &hello)?;
    let Reply::Ready { secret, .. } = reply(&mut control)? else {
        bail!("the server answers out of turn");
    };

    let adversary = adversary(&sessions);
    let round = adversary.round();
    say!(
        "{} sessions of {total} in all send full buckets at once every {}, beside {} TCP flows",
        sessions.len(),
        show(round),
        hello.background
    );
    let over = AtomicBool::new(false);
    let (sent, stalls) = thread::scope(|scope| {
        for _ in 0..hello.background {
            scope.spawn(|| send::background(at(2), &over));
        }
        scope.spawn(|| flood_control(server, total, &over));
        thread::sleep(send::FLOOD_START);
        let stamp = |payload: &mut [u8], session: usize, time| {
            protocol::stamp(payload, secret, session as u64, time)
        };
        let outcome = watch_timers(round, || attack(adversary, &sockets, args.duration, stamp));
        over.store(true, Relaxed);
        outcome
    });
    let sent = sent.context("cannot send")?;
    say(&stream, &Done(sent.iter().map(|one| one.packets).sum()))?;
    let mut arrived = Vec::new();
    while let Reply::Session(one) = reply(&mut control)? {
        ensure!(
            arrived.len() < sessions.len(),
            "the server answers out of turn"
        );
        arrived.push(one);
    }
    ensure!(
        arrived.len() == sessions.len(),
        "the server answers out of turn"
    );
    for session in &sessions {
        if let Some(why) = session.reservation.grant().suspended {
            bail!("a reservation was lost during the test: {why}");
        }
    }
    report(args, &judge(&sessions, &sent, &arrived, stalls), stalls)
}

fn reserve(args: &Args, socket: &UdpSocket, rate: Rate) -> Result<Session> {
    let spec = Spec {
        rate,
        burst: args.burst,
        peak: None,
        min_packet: Some(args.size.unwrap_or(SMALLEST).into()),
        max_packet: args.size.map(u32::from),
    };
    let flow = Flow {
        protocol: Protocol::UDP,
        from: socket.local_addr()?.into(),
        to: socket.peer_addr()?.into(),
    };
    let request = args.request(Flowspec::new(Service::Guaranteed, spec.into()));
    let reservation = request.flow(flow).reserve()?;
    let grant = reservation.grant();
    Ok(Session {
        reservation,
        tspec: grant.flowspec.tspec(),
        bound: grant.delay_bound.unwrap_or_default(),
    })
}

fn adversary(sessions: &[Session]) -> Adversary {
    let pattern = |number: usize| match number % SMOOTH_EVERY {
        1 => Pattern::Smooth,
        _ => Pattern::Rotating,
    };
    let senders = sessions.iter().enumerate();
    let senders: Vec<_> = senders
        .map(|(number, one)| (one.tspec, pattern(number)))
        .collect();
    let longest = sessions.iter().map(|one| one.bound).max();
    Adversary::new(&senders, 2 * longest.unwrap_or_default())
}

/// Sends the server packets of RSVP's protocol, well above what the control class is due.
fn flood_control(server: SocketAddr, reserved: Rate, over: &AtomicBool) {
    const RSVP: i32 = 46;
    const PACKET: [u8; 1200] = [0; 1200];
    let raw = Socket::new(Domain::for_address(server), Type::RAW, Some(RSVP.into()));
    let Ok(socket) = raw.and_then(|raw| raw.set_nonblocking(true).map(|()| raw)) else {
        tell!("there is no flood of control traffic: that needs CAP_NET_RAW");
        return;
    };
    let gap = reserved.scale(1, 10).time_for((PACKET.len() as u32).into());
    let to = SocketAddr::new(server.ip(), 0).into();
    while !over.load(Relaxed) {
        // A full queue is what it is for.
        let _ = socket.send_to(&PACKET, &to);
        thread::sleep(gap.min(Duration::from_millis(100)));
    }
}

fn judge(
    sessions: &[Session],
    sent: &[Sent],
    arrived: &[Arrived],
    stalls: Duration,
) -> Vec<Outcome> {
    let heard = arrived.iter().filter(|one| one.received > 0);
    let lowest = heard.map(|one| one.lowest_us).min().unwrap_or(0);
    let outcome = |((session, sent), arrived): ((&Session, &Sent), &Arrived)| Outcome {
        tspec: session.tspec,
        bound: session.bound,
        sent: sent.packets,
        lost: sent.packets.saturating_sub(arrived.received),
        delay: match arrived.received {
            0 => Duration::ZERO,
            _ => Duration::from_micros(arrived.highest_us.abs_diff(lowest)),
        },
        excused: stalls + sent.longest_call,
    };
    sessions
        .iter()
        .zip(sent)
        .zip(arrived)
        .map(outcome)
        .collect()
}

fn report(args: &Args, outcomes: &[Outcome], stalls: Duration) -> Result<()> {
    let mut worst: Vec<&Outcome> = outcomes.iter().collect();
    worst.sort_by_key(|one| (one.is_kept(), one.bound.saturating_sub(one.delay)));
    for one in worst.iter().take(SHOWN) {
        say!(
            "{}, burst {}: {} sent, {} lost, highest delay {} of {}",
            one.tspec.rate,
            one.tspec.burst,
            one.sent,
            one.lost,
            show(one.delay),
            show(one.bound)
        );
    }
    if worst.len() > SHOWN {
        say!("{} more sessions did no worse", worst.len() - SHOWN);
    }
    say!(
        "this machine's timers lost up to {} in a round, which the verdict allows for",
        show(stalls)
    );
    let broken = outcomes.iter().filter(|one| !one.is_kept()).count();
    if let Some(path) = &args.json {
        let sessions: Value = outcomes.iter().map(Outcome::to_json).collect();
        let all = json!({"promise_kept": broken == 0, "timers_late_us": micros(stalls), "sessions": sessions});
        fs::write(path, format!("{all:#}\n"))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    ensure!(
        broken == 0,
        "the promise was broken for {broken} of {} sessions",
        outcomes.len()
    );
    if outcomes.iter().all(|one| one.delay <= one.bound) {
        say!("promise kept");
    } else {
        say!("promise kept but for late timers: try again on a quieter machine");
    }
    Ok(())
}
