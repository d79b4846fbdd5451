//! How many reservations root can make on one link, and what it is told past that.

use intserv::{Direction, Flowspec, Rate};
use qos_core::{Error, LinkChange, Manager, Owner, Refusal, Request, Senders};

use crate::config::InterfaceConfig;

/// Adds reservations until one is refused, and returns their number with the refusal.
fn fill(settings: &str) -> (usize, Error) {
    let text = format!("name = 'eth0'\nbandwidth = '1gbit'\n{settings}");
    let config: InterfaceConfig = toml::from_str(&text).unwrap();
    let model = config.assumed_model(Direction::Out).unwrap();
    let mut core = Manager::new(0);
    core.handle_link("eth0", LinkChange::Started(model));
    assert!(core.poll_action().is_none());
    let root = Owner {
        connection: 1,
        ..Owner::CONFIG
    };
    let request = Request {
        interface: None,
        direction: Direction::Out,
        flows: Vec::new(),
        senders: Senders::default(),
        demand: Flowspec::controlled_load(Rate::from_kbit(8)).into(),
        on_behalf_of: None,
        name: String::new(),
        key: 0,
    };
    let mut count = 0;
    loop {
        match core.add(root, request.clone(), None) {
            Ok(placement) => drop(core.complete(placement, Ok(())).unwrap()),
            Err(error) => return (count, error),
        }
        count += 1;
    }
}

#[test]
fn root_is_told_to_raise_the_memory_and_can_then_have_every_slot() {
    for engine in ["engine = 'kernel'", "engine = 'user'"] {
        let (count, refusal) = fill(engine);
        println!("{engine}: {count} fit in the default memory");
        assert!(refusal.to_string().contains("raise `memory`"), "{refusal}");
        let roomy = format!("{engine}\nmemory = '16GB'");
        assert_eq!(fill(&roomy), (49_136, Refusal::Full(49_136).into()));
    }
}
