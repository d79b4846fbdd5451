//! How the qdiscs count a packet, and how their counts turn back into datagram bytes.
//!
//! The root hides the link's header, since a Tspec counts datagrams, and the classes that stand
//! for the link add it again. But a segment of a GSO packet has its header back once it is split,
//! so it would pay twice, and TCP would get 0.9% less than the link has. So every datagram is
//! counted larger in that same proportion, and the link is run faster by as much.

use intserv::Rate;
use qos_netlink::tc::Sizing;

use crate::engine::LinkModel;

pub fn sizing(model: &LinkModel) -> Sizing {
    let splits = !model.keeps_offload(model.bandwidth);
    // With jumbo frames there is little to win. The root of a link with exemptions is an HTB,
    // which cannot be changed when the MTU or the bandwidth does.
    let suits = model.header > 0 && model.mtu <= Sizing::FULL_SIZE && !model.has_exempt;
    Sizing {
        header: model.header as u16,
        is_proportional: splits && suits,
    }
}

/// What the link's classes add to each packet. One byte makes up for the rounding of its size.
pub fn overhead(model: &LinkModel) -> u16 {
    model.framing as u16 + u16::from(sizing(model).is_proportional)
}

/// The rate at which a class with that overhead passes `rate` of frames.
pub fn counted_rate(model: &LinkModel, rate: Rate) -> Rate {
    let full = u64::from(Sizing::FULL_SIZE);
    let framing = u64::from(model.framing);
    rate.scale(sizing(model).counted(full) + framing, full + framing)
}

/// The datagram bytes in packets that were counted as `counted` in all. It is exact for packets
/// of one size, and otherwise within a byte for each.
pub fn datagram_bytes(sizing: Sizing, packets: u64, counted: u64) -> u64 {
    let mean = counted.checked_div(packets).unwrap_or(0);
    counted - packets * (mean - sizing.datagram(mean))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::InterfaceConfig;

    fn link(settings: &str, mtu: u32) -> LinkModel {
        let text = format!("name = 'eth0'\nbandwidth = '20M'\n{settings}");
        let config: InterfaceConfig = toml::from_str(&text).unwrap();
        config.link_model(intserv::Direction::Out, Rate::from_mbit(20).into(), mtu, 14)
    }

    /// The link's time that the classes take a packet for, over what it really takes.
    fn cost(model: &LinkModel, counted: u64, datagram: u64) -> f64 {
        let taken = counted + u64::from(overhead(model));
        let real = datagram + u64::from(model.framing);
        let speed = counted_rate(model, model.bandwidth).bps() as f64 / 20e6;
        taken as f64 / speed / real as f64
    }

    #[test]
    fn no_size_outruns_the_link_and_full_segments_fill_it() {
        for (settings, mtu) in [("", 1500), ("overhead = 44", 1500), ("", 1400), ("", 9000)] {
            let model = link(settings, mtu);
            let header = u64::from(model.header);
            for size in 20..=u64::from(mtu) {
                let plain = cost(&model, sizing(&model).counted(size), size);
                let segment = cost(&model, size + header, size);
                assert!(plain > 0.997 && plain < 1.021, "{size} of {mtu}: {plain}");
                assert!(segment >= 1.0, "{size} of {mtu}: {segment}");
            }
            let full = cost(&model, u64::from(mtu) + header, mtu.into());
            assert!(full < 1.002, "{mtu}: {full}");
        }
    }
}
