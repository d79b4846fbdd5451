//! Sends UDP as a video encoder would: at the rate that its elastic reservation has at the moment.
//! It asks for 8 Mbit/s, can do with 1, and pauses while it has nothing.
//!
//!     cargo run --example adaptive -- 192.0.2.9:5004 [SECONDS]
//!
//! Meanwhile, take room from it with `qos reserve --priority 1`.

use std::{
    env,
    error::Error,
    net::UdpSocket,
    time::{Duration, Instant},
};

use libqos::{Event, Flowspec, Rate, Request, Shaping};

const FRAME: Duration = Duration::from_millis(20);
/// With its IP and UDP headers, a datagram is 1000 bytes at most.
const DATAGRAM: u64 = 1000;
const HEADERS: u64 = 48;

fn main() -> Result<(), Box<dyn Error>> {
    let receiver = env::args().nth(1).ok_or("give the receiver's ADDR:PORT")?;
    let seconds = env::args().nth(2).map_or(Ok(60), |text| text.parse())?;
    let socket = UdpSocket::bind("[::]:0")?;
    socket.connect(receiver)?;

    let reservation = Request::new(Flowspec::guaranteed(Rate::from_mbit(8)))
        .min_rate(Rate::from_mbit(1))
        .flow_of(&socket)
        .name("adaptive")
        .reserve()?;
    let socket = reservation.attach(socket, Shaping::Session)?;
    // On a busy link it starts with less than it asked for.
    let mut rate = reservation.grant().rate();
    println!("sending {rate}");

    let mut next_frame = Instant::now();
    let end = next_frame + Duration::from_secs(seconds);
    while next_frame < end {
        let pause = next_frame.saturating_duration_since(Instant::now());
        if let Some(event) = reservation.events().next_within(pause) {
            rate = match event {
                Event::Changed(grant) | Event::Resumed(grant) => grant.rate(),
                Event::Suspended(_) => Rate::ZERO,
                Event::Ended(why) => return Err(why.into()),
                _ => continue,
            };
            println!("sending {rate}");
            continue;
        }
        // An encoder would choose its quality here. This one only chooses a size.
        for _ in 0..rate.bytes_in(FRAME).get() / DATAGRAM {
            socket.send(&[0; (DATAGRAM - HEADERS) as usize])?;
        }
        next_frame += FRAME;
    }
    Ok(())
}
