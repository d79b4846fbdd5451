//! Signalling a program's flows.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::Result;
use intserv::{Endpoint, Flow};
use libqos::rsvp::{Event, EventKind, Session};

use super::{ANSWER, Args, Cover, is_denied};
use crate::{
    exit::block_on,
    reserve::{Signalling, describe_rsvp, first_answer, signal},
};

/// Flows that are signalled at one time.
const MAX_FLOWS: usize = 64;

pub struct Signalled {
    /// `None` if it could not be started.
    session: Option<Session>,
    /// The inode of its socket; `None` for the flow on the command line.
    pub socket: Option<u64>,
    /// When it began, until it is answered.
    waiting: Option<Instant>,
}

/// A flow on the command line that names no source address. It is signalled from the one that the
/// route gives, and a socket of the program may be bound to another.
pub struct Unbound {
    flow: Flow,
    how: Signalling,
    /// The address that it is signalled from.
    source: Option<IpAddr>,
    /// A socket has been seen to send from there.
    is_used: bool,
}

fn source_of(event: &Event) -> Option<IpAddr> {
    event.senders.first()?.address
}

/// Whether `event` is no more than good news, which `--quiet` leaves out.
fn is_as_asked(event: &Event) -> bool {
    event.kind == EventKind::Reserved && event.partial.is_none() && !event.is_reduced
}

impl Cover {
    pub(super) fn start_rsvp(&mut self, args: &Args) -> Result<()> {
        // Of a name's several addresses, the program's choice is found when it sends.
        let only = match self.ticket.filters[..] {
            [pattern] => pattern.exact(),
            _ => None,
        };
        let whole = only.filter(|flow| flow.to.address.is_some() && flow.to.port.is_some());
        let named = whole.map(|flow| Ok((flow, signal(flow, self.demand, &(&args.place).into())?)));
        match named
            .filter(|outcome| !outcome.as_ref().is_err_and(is_denied))
            .transpose()?
        {
            Some((flow, session)) => {
                let event = block_on(first_answer(
                    &session,
                    flow,
                    args.place.timeout.or(Some(ANSWER)),
                ))?;
                let line = describe_rsvp(flow, &event);
                match is_as_asked(&event) {
                    true => self.say(&line),
                    false => tell!("{line}"),
                }
                session.watch_health();
                if flow.from.address.is_none() {
                    self.unbound = Some(Unbound {
                        flow,
                        how: (&args.place).into(),
                        source: source_of(&event),
                        is_used: false,
                    });
                    self.page.1.set_wants_sockets(true);
                }
                self.flows.insert(
                    flow,
                    Signalled {
                        session: Some(session),
                        socket: None,
                        waiting: None,
                    },
                );
            }
            None => {
                block_on(crate::status::rsvp())?;
                self.discovers = Some((&args.place).into());
                self.page.1.set_wants_sockets(true);
            }
        }
        Ok(())
    }

    /// Has the flow on the command line signalled from the address that a socket sends `found` from.
    pub(super) fn follow_source(&mut self, found: Flow) {
        let Some(unbound) = &mut self.unbound else {
            return;
        };
        let address = found.from.address;
        if address.is_none() || address == unbound.source {
            if !std::mem::replace(&mut unbound.is_used, true) {
                let flow = unbound.flow;
                self.signal(flow, None);
            }
            return;
        }
        // It gives its bandwidth up first, since the path may not have room for both.
        if !unbound.is_used {
            self.flows.remove(&unbound.flow);
        }
        let from = Endpoint {
            address,
            ..unbound.flow.from
        };
        let flow = Flow {
            from,
            ..unbound.flow
        };
        self.signal(flow, None);
    }

    pub(super) fn signal(&mut self, flow: Flow, socket: Option<u64>) {
        if self.flows.contains_key(&flow) {
            return;
        }
        if self.flows.len() >= MAX_FLOWS {
            return self.warn_once(format!(
                "{MAX_FLOWS} flows are signalled, which is the limit; others are best effort"
            ));
        }
        let named = self.unbound.as_ref().map(|unbound| &unbound.how);
        let how = named.or(self.discovers.as_ref()).cloned();
        let session = signal(flow, self.demand, &how.unwrap_or_default())
            .inspect(Session::watch_health)
            .inspect_err(|error| self.warn_once(format!("no reservation for {flow}: {error}")))
            .ok();
        self.flows.insert(
            flow,
            Signalled {
                waiting: session.as_ref().map(|_| Instant::now()),
                session,
                socket,
            },
        );
    }

    pub(super) fn report_flows(&mut self) {
        let mut lines = Vec::new();
        for (&flow, one) in &mut self.flows {
            while let Some(event) = one
                .session
                .as_ref()
                .and_then(|session| session.events().next_within(Duration::ZERO))
            {
                if let Some(health) = &event.health {
                    self.health.report(health);
                    continue;
                }
                if let Some(unbound) = self.unbound.as_mut().filter(|one| one.flow == flow) {
                    unbound.source = source_of(&event).or(unbound.source);
                }
                self.answered |= event.kind == EventKind::Reserved;
                let expected = one.waiting.take().is_some() && is_as_asked(&event);
                lines.push((expected, describe_rsvp(flow, &event)));
            }
            if one
                .waiting
                .take_if(|since| since.elapsed() > ANSWER / 3)
                .is_some()
            {
                lines.push((false, format!("no answer yet for {flow}, which is best effort: run `qos accept` on the receiver")));
            }
        }
        for (expected, line) in lines {
            if expected {
                self.say(&line)
            } else {
                tell!("{line}")
            }
        }
    }
}
