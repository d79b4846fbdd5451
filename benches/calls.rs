//! The calls that a link admits, against their delay bound.

use intserv::{Delay, Demand, Flow, Flowspec, Protocol, Service, Tspec};
use qos_proto::v1;

use crate::{figures::*, harness::*};

/// Asks a manager for one G.711 call after another, until it refuses.
fn admitted(engine: Engine, service: Service, delay: Delay) -> usize {
    let call = Tspec {
        rate: Rate::from_kbit(80),
        burst: Bytes::new(200),
        peak: None,
        min_packet: 200,
        max_packet: 200,
    };
    let demand = Demand {
        delay,
        ..Flowspec::new(service, call).into()
    };
    let bed = Bed::new(0, 0).managed(engine);
    let mut client = Client::to(&bed.sender);
    let add = |port: &u16| {
        let flow = Flow {
            protocol: Protocol::UDP,
            from: Default::default(),
            to: bed.to(*port).into(),
        };
        let request = v1::AddRequest {
            flows: vec![flow.into()],
            flowspec: Some(demand.into()),
            ..Default::default()
        };
        client.runtime.block_on(client.grpc.add(request)).is_ok()
    };
    (1..=u16::MAX).take_while(add).count()
}

pub fn against_the_bound() {
    let by_bandwidth = admitted(Engine::Kernel, Service::ControlledLoad, Delay::Any);
    heading("Bound | Kernel engine | User engine | By bandwidth");
    for millis in [10, 20, 30, 50, 100] {
        let delay = Delay::AtMost(Duration::from_millis(millis));
        let [kernel, user] = [Engine::Kernel, Engine::User]
            .map(|engine| admitted(engine, Service::Guaranteed, delay));
        row(&[&format!("{millis} ms"), &kernel, &user, &by_bandwidth]);
    }
}
