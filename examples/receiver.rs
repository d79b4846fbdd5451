//! Asks for a reservation for each sender to a UDP port, and counts 250 datagrams.
//!
//!     cargo run --example receiver -- 5004

use std::{env, error::Error, net::UdpSocket, thread, time::Duration};

use libqos::{
    Protocol,
    rsvp::{Accept, Session},
};

fn main() -> Result<(), Box<dyn Error>> {
    let port: u16 = env::args().nth(1).ok_or("give a port")?.parse()?;
    let socket = UdpSocket::bind(("::", port))?;
    let session = Session::open(Protocol::UDP, socket.local_addr()?.into(), None)?;
    session.accept(Accept::default())?;
    println!("listening");

    thread::spawn(move || {
        while let Some(event) = session.events().next_within(Duration::MAX) {
            println!("{:?} {}", event.kind, event.message);
        }
    });
    for _ in 0..250 {
        socket.recv(&mut [0; 1500])?;
    }
    println!("received 250 datagrams");
    Ok(())
}
