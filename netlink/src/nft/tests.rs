//! The bytes of each kind of message, laid out by `linux/netfilter/nf_tables.h`.
#![cfg(target_endian = "little")]

use std::time::Duration;

use super::{attributes::Attributes, *};

const TABLE: Table = Table {
    family: Family::Inet,
    name: "t",
};
const BEGIN: &str = "14000000 1000 0100 00000000 00000000 0000000a";
const END: &str = "14000000 1100 0100 00000000 00000000 0000000a";

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn packed(text: &str) -> String {
    text.split_whitespace().collect()
}

#[track_caller]
fn assert_message(fill: impl FnOnce(&mut Batch), expected: &str) {
    let mut batch = Batch::default();
    fill(&mut batch);
    let sent = batch.transactions(usize::MAX).concat();
    assert_eq!(hex(&sent), packed(&format!("{BEGIN} {expected} {END}")));
}

#[test]
fn a_table_is_owned() {
    assert_message(
        |batch| batch.add_table(TABLE),
        "24000000 000a 0106 00000000 00000000 01000000
         06000100 74000000  08000200 00000002",
    );
}

#[test]
fn an_egress_chain_names_its_interface() {
    let hook = Hook::Egress {
        priority: -1,
        interface: "lo".into(),
    };
    assert_message(
        |batch| batch.add_chain(TABLE, "c", Some(&hook)),
        "4c000000 030a 0106 00000000 00000000 01000000
         06000100 74000000  06000300 63000000
         1c000480  08000100 00000001  08000200 ffffffff  07000300 6c6f0000
         0b000700 66696c74 65720000",
    );
}

#[test]
fn a_map_that_rules_fill_has_bounds() {
    let set = Set {
        key: vec![Datatype::Ipv4Address, Datatype::Port],
        value: Some(Datatype::Priority),
        expiry: Some(Expiry {
            timeout: Duration::from_secs(1),
            capacity: 16,
        }),
    };
    assert_message(
        |batch| batch.add_set(TABLE, "s", &set),
        "84000000 090a 0106 00000000 00000000 01000000
         06000100 74000000  06000200 73000000  08000300 00000038
         08000400 000001cd  08000500 00000008  08000600 00000017  08000700 00000004
         08000a00 00000000  0c000980 08000100 00000010
         0c000b00 00000000 000003e8  08000c00 000003e8
         10000d00 0004 00000000 0104 01000000",
    );
}

#[test]
fn an_element_has_a_key_and_a_value() {
    let element = Element {
        key: vec![10, 0, 0, 1],
        value: Some(0xfe52_0010),
    };
    assert_message(
        |batch| batch.add_elements(TABLE, "s", &[element]),
        "44000000 0c0a 0106 00000000 00000000 01000000
         06000100 74000000  06000200 73000000  20000380 1c000180
         0c000180 08000100 0a000001  0c000280 08000100 100052fe",
    );
}

#[test]
fn expressions_have_a_name_and_data() {
    let (first, second) = (Register(0), Register(1));
    let cases = [
        (
            Expression::StoreMeta {
                meta: Meta::Priority,
                from: first,
            },
            "09000100 6d657461 00000000  14000280 08000200 00000002 08000300 00000008",
        ),
        (
            Expression::LoadBytes {
                header: Header::Extension(44),
                offset: 2,
                len: 2,
                to: second,
            },
            "0b000100 65787468 64720000  24000280 08000100 00000009 05000200 2c000000
             08000300 00000002 08000400 00000002",
        ),
        (
            Expression::LoadCgroup {
                level: 2,
                to: first,
            },
            "0b000100 736f636b 65740000  1c000280 08000100 00000003 08000200 00000008
             08000300 00000002",
        ),
        (
            Expression::Absent {
                set: "s".into(),
                key: first,
            },
            "0b000100 6c6f6f6b 75700000  1c000280 06000100 73000000 08000200 00000008
             08000500 00000001",
        ),
        (
            Expression::Verdict(Verdict::Goto("c".into())),
            "0e000100 696d6d65 64696174 65000000  24000280 08000100 00000000
             18000280 14000280 08000100 fffffffc 06000200 63000000",
        ),
    ];
    for (expression, expected) in cases {
        let mut bytes = Vec::new();
        expression.write(&mut Attributes(&mut bytes));
        assert_eq!(hex(&bytes), packed(expected), "{expression:?}");
    }
}

#[test]
fn a_long_batch_is_several_whole_transactions() {
    let element = Element {
        key: vec![0; 64],
        value: Some(0),
    };
    let mut batch = Batch::default();
    batch.add_elements(TABLE, "s", &vec![element; 2000]);
    let transactions = batch.transactions(50_000);
    assert_eq!(transactions.len(), 4);
    for transaction in transactions.iter().map(|bytes| hex(bytes)) {
        assert!(transaction.starts_with(&packed(BEGIN)) && transaction.ends_with(&packed(END)));
    }
    assert!(Batch::default().transactions(50_000).is_empty());
}
