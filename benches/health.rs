//! What it costs the manager to watch many reservations.

use std::thread;

use intserv::{Flow, Flowspec, Protocol, Tspec};

use crate::{figures::*, harness::*};

const RESERVATIONS: u16 = 10_000;
const ROUND: Duration = Duration::from_secs(6);

struct Loaded {
    bed: Bed,
    manager: Process,
    _client: Client,
}

fn holding(engine: Engine, count: u16) -> Loaded {
    let bed = Bed::new(0, 0);
    let manager = bed.sender.manager(engine, "eth0", Rate::from_mbit(900));
    let mut client = Client::to(&bed.sender);
    // Small pools, so that all fit in the default memory.
    let tspec = Tspec {
        burst: Bytes::new(200),
        min_packet: 200,
        max_packet: 200,
        ..Tspec::new(Rate::from_kbit(8))
    };
    for port in 1..=count {
        let flow = Flow {
            protocol: Protocol::UDP,
            from: Default::default(),
            to: bed.to(port).into(),
        };
        client.add(flow, Flowspec::ControlledLoad(tspec)).unwrap();
    }
    Loaded {
        bed,
        manager,
        _client: client,
    }
}

/// Each reservation is read whether or not it has traffic. None has any, so that the user engine's
/// work on packets is not counted.
pub fn watching_many() {
    heading("Engine | With none, % of one core | With 10,000 | Watched");
    for engine in [Engine::Kernel, Engine::User] {
        let mut managers = [0, RESERVATIONS].map(|count| holding(engine, count));
        let used = interleave(5, &mut managers, |loaded| {
            let before = cpu_time(&loaded.manager);
            thread::sleep(ROUND);
            [100.0 * (cpu_time(&loaded.manager) - before).div_duration_f64(ROUND)]
        });
        let all = managers[1].bed.sender.reservations();
        let idle = all.iter().filter(|one| one["health"] == "idle").count();
        row(&[&engine, &used[0][0], &used[1][0], &idle]);
    }
}
