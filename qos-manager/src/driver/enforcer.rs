//! What puts sessions in force on one interface: a classifier that tags their packets, and an
//! engine that schedules them.

use std::{net::IpAddr, sync::Arc, time::Instant};

use intserv::Rate;
use ipnet::IpNet;
use qos_core::{Error, Refusal, Selector, Slot};
use qos_netlink::Link;
use qos_shape::Mapping;

use super::{backlog::Backlog, receivers::Receivers};
use crate::{
    classifier::{self, Arrived, Classifier, Entry, Redirect},
    engine::{Engine, Session},
    wireless,
};

pub struct Enforcer {
    /// Without one, the engine's own filters still match plain flows.
    classifier: Result<Classifier, classifier::Error>,
    pub engine: Box<dyn Engine>,
    /// Whether a tag reaches the qdisc only as the mark that the classifier gives it.
    needs_marks: bool,
    exempt: Vec<IpNet>,
    /// Present if it is for what arrives.
    receivers: Option<Receivers>,
    backlog: Backlog,
}

fn refusal(error: classifier::Error) -> Refusal {
    use classifier::Error::{
        NoRedirect, Refused, TooManyKeys, TooManyShapes, TooWide, Unavailable,
    };
    match error {
        Unavailable(_) | Refused(_) | NoRedirect(_) => Refusal::Uncovered(error.to_string()),
        TooWide { .. } | TooManyKeys(_) | TooManyShapes(_) => {
            Refusal::TooIntricate(error.to_string())
        }
    }
}

/// Lets a client that has named senders know that tagging their sockets may still work.
fn blame_senders(refusal: Refusal, selectors: &[Selector]) -> Refusal {
    use qos_core::Sender::{Cgroup, Tagged};
    let names_one = |one: &Selector| matches!(one.sender, Cgroup { .. } | Tagged);
    match refusal {
        Refusal::Uncovered(why) if selectors.iter().any(names_one) => Refusal::Senders(why),
        other => other,
    }
}

impl Enforcer {
    /// For what leaves by `link`.
    pub fn new(engine: Box<dyn Engine>, link: &Link, links: &[Link]) -> Self {
        let needs_marks = engine.is_in_qdisc() && wireless::resets_priority(link);
        let mut classifier = Classifier::open(link, links, engine.exempt_tag());
        match &mut classifier {
            Ok(classifier) if engine.is_in_qdisc() && !needs_marks => classifier.rely_on_engine(),
            Ok(_) => {}
            Err(error) => tracing::warn!(
                interface = link.name,
                "only plain flows can be reserved: {error}"
            ),
        }
        Self {
            classifier,
            needs_marks,
            engine,
            exempt: Vec::new(),
            receivers: None,
            backlog: Backlog::default(),
        }
    }

    /// For what arrives by `link`. The engine runs on the IFB of `redirect`.
    pub fn incoming(
        engine: Box<dyn Engine>,
        link: &Link,
        links: &[Link],
        redirect: Redirect,
        exempt: &[IpNet],
    ) -> anyhow::Result<Self> {
        Ok(Self {
            receivers: Some(Receivers::open()?),
            classifier: Ok(Classifier::open_incoming(link, links, redirect, exempt)?),
            engine,
            needs_marks: false,
            exempt: exempt.into(),
            backlog: Backlog::default(),
        })
    }

    /// Adds a session, or changes the one in its slot. A failure leaves things as they were.
    /// `free` is what the link's ledger has left for its service.
    pub fn set(
        &mut self,
        admitted: &qos_core::Session,
        page: Option<Arc<Mapping>>,
        free: Rate,
    ) -> Result<(), Error> {
        let obstacles = self.backlog.take_obstacles(admitted, free);
        self.remove(&obstacles);
        match self.put(admitted, page.clone()) {
            // The backlog may hold what it lacks of the engine's tables.
            Err(Error::Install(_)) if self.has_backlog() => {
                let all: Vec<Slot> = std::iter::from_fn(|| self.backlog.pop()).collect();
                self.remove(&all);
                self.put(admitted, page)
            }
            outcome => outcome,
        }
    }

    fn put(
        &mut self,
        admitted: &qos_core::Session,
        page: Option<Arc<Mapping>>,
    ) -> Result<(), Error> {
        let mut session = Session::new(admitted, page);
        let engine_failed = |error| Error::Install(format!("{error:#}"));
        let classifier = match &mut self.classifier {
            Ok(classifier) => classifier,
            Err(missing) => {
                check_without_classifier(&admitted.selectors, self.needs_marks, missing)
                    .map_err(|refusal| blame_senders(refusal, &admitted.selectors))?;
                return self.engine.set(&session).map_err(engine_failed);
            }
        };
        let tag = admitted.slot.tag();
        let old = classifier.entry(tag).cloned();
        let mut entry = match &mut self.receivers {
            Some(receivers) => receivers.entry(admitted, old.as_ref()),
            None => Entry::new(admitted.user, admitted.selectors.clone()),
        };
        entry.is_unreserved = !admitted.grant.load().treatment.is_reserved();
        // What arrives has no socket to hold it back.
        session.may_be_forwarded |= self.receivers.is_some();
        // The engine's filters would outrank a mark, and take back an acknowledgement.
        if self.needs_marks || entry.is_unreserved || self.receivers.is_some() {
            session.flows.clear();
        }
        let tagged = classifier.put(tag, entry);
        tagged.map_err(|error| blame_senders(refusal(error), &admitted.selectors))?;
        if let Err(error) = self.engine.set(&session) {
            if old.is_none_or(|old| classifier.put(tag, old).is_err()) {
                classifier.remove(tag);
            }
            return Err(engine_failed(error));
        }
        if let Some(receivers) = &mut self.receivers {
            receivers.follow(admitted);
        }
        Ok(())
    }

    /// Has an incoming session learn its flows from the sockets that have this `tag`.
    pub fn learn_from(&mut self, slot: Slot, tag: u32) -> Result<(), Refusal> {
        let Ok(classifier) = &mut self.classifier else {
            return Ok(());
        };
        let Some(mut entry) = classifier.entry(slot.tag()).cloned() else {
            return Ok(());
        };
        entry.socket_tag = Some(tag);
        classifier.put(slot.tag(), entry).map_err(refusal)
    }

    pub fn remove(&mut self, slots: &[Slot]) {
        self.stop_tagging(slots);
        for &slot in slots {
            self.engine.remove(slot);
        }
    }

    fn stop_tagging(&mut self, slots: &[Slot]) {
        if slots.is_empty() {
            return;
        }
        if let Ok(classifier) = &mut self.classifier {
            classifier.remove_all(slots.iter().map(|slot| slot.tag()));
        }
        if let Some(receivers) = &mut self.receivers {
            slots.iter().for_each(|&slot| receivers.forget(slot));
        }
    }

    /// Leaves a session in place until its turn comes, or it is in the way of another.
    pub fn remove_later(&mut self, session: Box<qos_core::Session>) {
        self.backlog.push(session);
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// Removes sessions that were left for later: one at least, and more until `deadline`.
    pub fn work_off_backlog(&mut self, deadline: Instant) {
        /// Bounds the time of the classifier's transaction.
        const MOST: usize = 256;
        let mut removed = Vec::new();
        // The engine sets the pace, so it goes first. It takes a tag that it lacks for none.
        while let Some(slot) = self.backlog.pop() {
            self.engine.remove(slot);
            removed.push(slot);
            if removed.len() >= MOST || Instant::now() >= deadline {
                break;
            }
        }
        self.stop_tagging(&removed);
    }

    /// The far ends whose packets pass the engine by.
    pub fn exempt(&self) -> &[IpNet] {
        &self.exempt
    }

    pub fn set_exempt(&mut self, exempt: Vec<IpNet>) -> Result<(), classifier::Error> {
        let classifier = self.classifier.as_mut().map_err(|error| error.clone())?;
        classifier.set_exempt(&exempt)?;
        self.exempt = exempt;
        Ok(())
    }

    /// It takes effect with the next change, or tick.
    pub fn set_probes(&mut self, probes: &[IpAddr]) {
        if let Ok(classifier) = &mut self.classifier {
            classifier.set_probes(probes);
        }
    }

    /// What has arrived, if it is for that.
    pub fn arrived(&mut self) -> Option<Arrived> {
        self.receivers.as_ref()?;
        self.classifier.as_mut().ok()?.arrived()
    }

    pub fn set_links(&mut self, links: &[Link]) {
        if let Ok(classifier) = &mut self.classifier {
            classifier.set_links(links);
        }
    }

    /// It fails if the engine is no longer in place.
    pub fn handle_tick(&mut self) -> anyhow::Result<()> {
        if let Ok(classifier) = &mut self.classifier {
            if let Some(receivers) = &mut self.receivers {
                receivers.handle_tick(classifier);
            }
            classifier.handle_tick();
        }
        self.engine.handle_tick()
    }
}

fn check_without_classifier(
    selectors: &[Selector],
    needs_marks: bool,
    missing: &classifier::Error,
) -> Result<(), Refusal> {
    let beyond_the_engine = selectors.iter().find(|one| one.plain_flow().is_none());
    let (what, instead) = match beyond_the_engine {
        None if needs_marks && selectors.is_empty() => {
            ("covering a program on Wi-Fi", "use the user engine")
        }
        None => return Ok(()),
        Some(one) if one.sender == qos_core::Sender::Anybody => (
            "a prefix, a range of ports or any protocol",
            "name one protocol, and single addresses and ports",
        ),
        Some(_) => (
            "telling one sender's packets from another's",
            "name a flow alone, or use `qos run`",
        ),
    };
    Err(Refusal::Uncovered(format!(
        "{what} needs nftables; {missing}. Restart qos-manager once it has that, or {instead}"
    )))
}
