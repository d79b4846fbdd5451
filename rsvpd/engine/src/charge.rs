//! Who pays for what is installed: the neighbours that asked for it, and the users whose traffic
//! it carries. Merging can make it dearer than any one request or Tspec, so it is charged as merged.

use intserv::Flow;
use smallvec::SmallVec;
use thin_vec::ThinVec;

use crate::{
    ClientId, Denial, Host, Node, Request, Usage,
    state::{Group, Origin, Path, State},
    usage::{charged_rate, has_small_packets},
};

/// A sender's part of one installed reservation.
#[derive(Debug, Clone, Copy)]
pub struct Payment {
    client: ClientId,
    amount: Usage,
}

/// What a reservation state would be charged.
pub struct NeighborCharge {
    /// Its place in the session's list.
    pub at: usize,
    pub amount: Usage,
}

/// What `client` pays for the session's installed reservations, but for that of the group `except`.
fn paid(state: &State, client: ClientId, except: Option<Group>) -> Usage {
    let installs = state
        .installs
        .iter()
        .filter(|one| Some(one.group) != except);
    let payments = installs.flat_map(|install| install.payments());
    let own = payments.filter(|payment| payment.client == client);
    own.fold(Usage::ZERO, |sum, payment| sum.plus(payment.amount))
}

impl<H: Host> Node<H> {
    /// The charges of a group's neighbours if `request` is installed, with the one at `raised`
    /// granted as asked. Each pays for its own rate, in the packets and the pool of the whole.
    pub(crate) fn charge_neighbors(
        &self,
        state: &State,
        group: Group,
        raised: Option<usize>,
        request: &Request,
    ) -> Result<SmallVec<[NeighborCharge; 2]>, Denial> {
        let merged = &request.flowspec;
        let whole = Usage::reshaping_on(&self.host, group.0, merged, request.reshaping);
        let framing = self.host.framing(group.0);
        let mut charges = SmallVec::new();
        for (at, resv) in state.resvs.iter().enumerate() {
            let granted = match raised == Some(at) {
                true => Some(resv.ask.flowspec),
                false => resv.granted(),
            };
            let (true, Some(granted), Some(hop)) =
                (resv.group() == group, granted, resv.origin.hop())
            else {
                continue;
            };
            let rate = granted.rate().min(merged.rate());
            let share = whole.rate.scale(rate.bps(), merged.rate().bps());
            let amount = Usage {
                rate: share.max(charged_rate(&resv.ask.flowspec, framing)),
                memory: whole.memory,
            };
            let more = amount.minus(resv.charged);
            if more != Usage::ZERO {
                let limits = &self.settings.limits;
                self.neighbors.permit(limits, state, hop.address, 0, more)?;
            }
            charges.push(NeighborCharge { at, amount });
        }
        Ok(charges)
    }

    /// What the senders that have a quota pay if `merged` is installed for `flows`.
    ///
    /// What each has declared pays first. The rest goes to any one sender who can afford it, so
    /// that a user with no quota left cannot block a shared reservation by joining its session.
    pub(crate) fn charge_senders(
        &self,
        state: &State,
        group: Group,
        merged: &intserv::Flowspec,
        flows: &[Flow],
    ) -> Result<ThinVec<Payment>, Denial> {
        let limited = |path: &Path| match path.terms.origin {
            Origin::Client(client) => Some((client, self.quotas.get(client)?.offered)),
            Origin::Neighbor(_) => None,
        };
        let mut payments = ThinVec::new();
        let mut rest = Usage::on(&self.host, group.0, merged);
        let mut small_packets = false;
        for path in &state.paths {
            if let Some((client, offered)) = limited(path)
                && flows.contains(&state.session.flow(path.sender))
            {
                let amount = rest.min(offered.minus(paid(state, client, Some(group))));
                rest = rest.minus(amount);
                small_packets |= has_small_packets(path.terms.tspec);
                payments.push(Payment { client, amount });
            }
        }
        // A sender with no quota takes the rest, unless a user's small packets may be its cause.
        let is_covered = payments.len() < flows.len() && !small_packets;
        if rest == Usage::ZERO || is_covered {
            return Ok(payments);
        }
        let mut verdict = Ok(());
        for payment in &mut payments {
            let amount = payment.amount.plus(rest);
            let in_all = amount.plus(paid(state, payment.client, Some(group)));
            verdict = self.quotas.check_sending(payment.client, in_all);
            if verdict.is_ok() {
                payment.amount = amount;
                break;
            }
        }
        verdict?;
        Ok(payments)
    }

    /// Brings the quotas up to date with what is installed for the session's senders.
    pub(crate) fn book_senders(&mut self, state: &State) {
        for path in &state.paths {
            if let Origin::Client(client) = path.terms.origin
                && let Some(charges) = self.quotas.get_mut(client)
            {
                charges.installed = paid(state, client, None);
            }
        }
    }
}
