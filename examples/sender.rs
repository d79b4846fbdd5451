//! Sends a second of UDP at 2 Mbit/s, under a reservation on this host's link, or with `--rsvp`
//! along the whole path.
//!
//!     cargo run --example sender -- 192.0.2.9:5004 [--rsvp]

use std::{env, error::Error, net::UdpSocket, time::Duration};

use libqos::{
    Flowspec, Protocol, Rate, Shaping,
    rsvp::{EventKind, Session},
};

fn main() -> Result<(), Box<dyn Error>> {
    let flowspec = Flowspec::guaranteed(Rate::from_mbit(2));
    let socket = UdpSocket::bind("[::]:0")?;
    socket.connect(env::args().nth(1).ok_or("give the receiver's ADDR:PORT")?)?;

    let socket = if env::args().any(|word| word == "--rsvp") {
        let session = Session::open(Protocol::UDP, socket.peer_addr()?.into(), None)?;
        session.sender(socket.local_addr()?.into(), flowspec)?;
        let event = session
            .events()
            .next_within(Duration::from_secs(10))
            .ok_or("the receiver does not answer")?;
        if event.kind != EventKind::Reserved {
            return Err(event.message.into());
        }
        session.attach(socket, Shaping::Session)?
    } else {
        libqos::reserve(socket, flowspec)?
    };

    // No pacing here: each send waits for its turn.
    for _ in 0..250 {
        socket.send(&[0; 972])?;
    }
    println!("sent 250 datagrams");
    Ok(())
}
