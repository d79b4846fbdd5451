//! Signalling a program's flows.

use std::time::{Duration, Instant};

use anyhow::Result;
use intserv::Flow;
use libqos::rsvp::{Event, EventKind, Session};

use super::{ANSWER, Args, Cover, is_denied};
use crate::{
    exit::block_on,
    reserve::{describe_rsvp, first_answer, signal},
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

    pub(super) fn signal(&mut self, flow: Flow, socket: Option<u64>) {
        if self.flows.contains_key(&flow) {
            return;
        }
        if self.flows.len() >= MAX_FLOWS {
            return self.warn_once(format!(
                "{MAX_FLOWS} flows are signalled, which is the limit; others are best effort"
            ));
        }
        let session = signal(
            flow,
            self.demand,
            &self.discovers.clone().unwrap_or_default(),
        );
        let session = session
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
