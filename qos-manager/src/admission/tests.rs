use intserv::Tspec;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;
use crate::config::InterfaceConfig;

fn ledger(extra: &str) -> Ledger {
    let text = format!("name = \"eth0\"\nbandwidth = \"20mbit\"\n{extra}");
    Ledger::new(
        toml::from_str::<InterfaceConfig>(&text)
            .unwrap()
            .assumed_model()
            .unwrap(),
    )
}

fn add(ledger: &mut Ledger, flowspec: Flowspec) -> Result<Grant, Refusal> {
    let grant = ledger.quote(flowspec);
    ledger.admit(&grant, None).map(|()| grant)
}

#[test]
fn what_a_refusal_calls_free_can_be_had_and_no_more() {
    let mut ledger = ledger("");
    add(&mut ledger, Flowspec::guaranteed(Rate::from_mbit(10))).unwrap();
    let mut ask = |bps| add(&mut ledger, Flowspec::controlled_load(Rate::from_bps(bps)));
    let refusal = ask(10_000_000).unwrap_err();
    // 94% of the link, in 64-byte datagrams with 14 bytes of header, less the 10 Mbit/s.
    assert_eq!((refusal.cause, refusal.free), (Cause::Bandwidth, 5_425_641));
    assert!(ask(refusal.free + 1).is_err());
    assert!(ask(refusal.free).is_ok());
}

#[test]
fn shares_bound_each_service() {
    let ledger =
        ledger("guaranteed.max-share = 30\nguaranteed.min-share = 20\nbest-effort.min-share = 10");
    assert_eq!(ledger.free(Service::Guaranteed), Rate::from_mbit(6));
    assert_eq!(
        ledger.free(Service::ControlledLoad),
        Rate::from_kbit(13_800)
    );
}

#[test]
fn a_pool_is_a_power_of_two_of_buffers_and_comes_from_the_budget() {
    let mut ledger = ledger("memory = \"500kB\"");
    let flowspec = Flowspec::controlled_load(Rate::from_mbit(1));
    let grant = add(&mut ledger, flowspec).unwrap();
    assert_eq!((grant.buffers, grant.pool.get()), (256, 256 * 1564));
    let refusal = add(&mut ledger, flowspec).unwrap_err();
    assert_eq!(
        (refusal.cause, refusal.free),
        (Cause::Memory, 500_000 - 256 * 1564)
    );
}

#[test]
fn a_routers_any_size_is_fitted_to_the_link() {
    let any = Tspec {
        min_packet: 0,
        max_packet: i32::MAX as u32,
        ..Tspec::new(Rate::from_kbit(48))
    };
    let tspec = add(&mut ledger(""), Flowspec::ControlledLoad(any))
        .unwrap()
        .flowspec
        .tspec();
    assert_eq!((tspec.min_packet, tspec.max_packet), (64, 1500));
}

#[test]
fn slow_sessions_may_not_make_a_fast_one_wait() {
    let slow = Flowspec::guaranteed(Rate::from_kbit(64));
    let count = |ledger: &mut Ledger| (0..).take_while(|_| add(ledger, slow).is_ok()).count();
    assert_eq!(count(&mut ledger("")), 241);
    let mut ledger = ledger("");
    add(&mut ledger, Flowspec::guaranteed(Rate::from_mbit(5))).unwrap();
    assert_eq!(count(&mut ledger), 8);
    assert_eq!(add(&mut ledger, slow).unwrap_err().cause, Cause::Delay);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn the_link_is_never_overbooked_and_all_comes_back(
        steps in vec((any::<bool>(), 1..12_000u64, 0..6usize), 1..60)
    ) {
        let mut ledger = ledger("");
        let mut held = [None; 6];
        for (guaranteed, kbit, place) in steps {
            let make = if guaranteed { Flowspec::guaranteed } else { Flowspec::controlled_load };
            let grant = ledger.quote(make(Rate::from_kbit(kbit)));
            if ledger.admit(&grant, held[place].as_ref()).is_ok() {
                held[place] = Some(grant);
            }
            let sum: u64 = held.iter().flatten().map(|grant| grant.link_rate.bps()).sum();
            prop_assert_eq!(sum, ledger.held[0].bps() + ledger.held[1].bps());
            prop_assert!(sum <= 18_800_000);
        }
        held.iter().flatten().for_each(|grant| ledger.release(grant));
        prop_assert_eq!(ledger.held, [Rate::ZERO; 2]);
        prop_assert_eq!((ledger.memory, ledger.round), (Bytes::ZERO, Duration::ZERO));
        prop_assert!(ledger.patience.is_empty());
    }
}
