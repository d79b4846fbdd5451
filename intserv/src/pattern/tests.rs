use super::*;

/// Reads `PROTOCOL FROM TO`.
fn pattern(text: &str) -> FlowPattern {
    let words: Vec<&str> = text.split(' ').collect();
    FlowPattern {
        protocol: words[0].parse().unwrap(),
        from: words[1].parse().unwrap(),
        to: words[2].parse().unwrap(),
    }
}

#[test]
fn endpoints_parse_to_their_plain_form() {
    for (text, shown) in [
        ("192.0.2.1:5004", "192.0.2.1:5004"),
        ("192.0.2.1/32:5004-5004", "192.0.2.1:5004"),
        ("192.0.2.77/24", "192.0.2.0/24:*"),
        ("192.0.2.0/24:5000-5010", "192.0.2.0/24:5000-5010"),
        ("0.0.0.0/0", "0.0.0.0/0:*"),
        (":5000-5010", "*:5000-5010"),
        ("2001:db8::/32", "[2001:db8::]/32:*"),
        ("2001:db8::/32:443", "[2001:db8::]/32:443"),
        ("[2001:db8::/32]", "[2001:db8::]/32:*"),
        ("[2001:db8::/32]:80-90", "[2001:db8::]/32:80-90"),
        ("[2001:db8::1]:80-90", "[2001:db8::1]:80-90"),
        ("::ffff:192.0.2.0/120", "192.0.2.0/24:*"),
    ] {
        let endpoint: EndpointPattern = text.parse().unwrap();
        assert_eq!(endpoint.to_string(), shown);
        assert_eq!(shown.parse(), Ok(endpoint));
    }
    for bad in [
        "192.0.2.0/33",
        "192.0.2.0/",
        "/24",
        "5000-5010",
        ":20-10",
        ":0-10",
        ":10-",
        ":1-70000",
        "2001:db8::1:80-90",
        "my-host:80",
    ] {
        assert!(bad.parse::<EndpointPattern>().is_err(), "{bad}");
    }
}

#[test]
fn plain_flows_keep_their_order_and_their_text() {
    let flow = |parts: u8| Flow {
        protocol: Protocol::UDP,
        from: Endpoint {
            address: (parts & 1 != 0).then_some([10, 0, 0, 1].into()),
            port: (parts & 2 != 0).then_some(1),
        },
        to: Endpoint {
            address: (parts & 4 != 0).then_some([10, 0, 0, 2].into()),
            port: (parts & 8 != 0).then_some(2),
        },
    };
    for one in (0..16).map(flow) {
        let wide = FlowPattern::from(one);
        assert_eq!(wide.exact(), Some(one));
        assert_eq!(wide.to_string(), one.to_string());
        for other in (0..16).map(flow) {
            assert_eq!(
                wide.specificity()
                    .cmp(&FlowPattern::from(other).specificity()),
                one.specificity().cmp(&other.specificity())
            );
        }
    }
}

#[test]
fn only_equals_that_cross_or_coincide_are_ambiguous() {
    for (one, other, ambiguous) in [
        ("udp * :10-20", "udp * :15-25", true),
        ("udp * :10-20", "udp * :10-20", true),
        ("udp * 10.0.0.0/8:10-20", "udp * 10.1.0.0/16:1-30", true),
        ("any 0.0.0.0/0 *", "any * 0.0.0.0/0", true),
        ("udp * :10-20", "udp * :12-20", false),
        ("udp * :10-20", "udp * :21-30", false),
        ("udp * :10-20", "tcp * :15-25", false),
        ("udp * :10-20", "any * :15-25", false),
        ("udp * 10.0.0.0/8", "udp * 10.1.0.0/16", false),
        ("any * 0.0.0.0/0", "any * *", false),
        ("any ::/0 *", "any * 0.0.0.0/0", false),
    ] {
        let found = pattern(one).is_ambiguous_with(&pattern(other));
        assert_eq!(found, ambiguous, "{one} and {other}");
    }
}
