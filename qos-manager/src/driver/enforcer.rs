//! What puts sessions in force on one interface: a classifier that tags their packets, and an
//! engine that schedules them.

use std::sync::Arc;

use qos_core::{Error, Refusal, Selector, Slot};
use qos_netlink::Link;
use qos_shape::Mapping;

use crate::{
    classifier::{self, Classifier},
    engine::{Engine, Session},
    wireless,
};

pub struct Enforcer {
    /// Without one, the engine's own filters still match plain flows.
    classifier: Result<Classifier, classifier::Error>,
    pub engine: Box<dyn Engine>,
    /// Whether a tag reaches the qdisc only as the mark that the classifier gives it.
    needs_marks: bool,
}

fn refusal(error: classifier::Error) -> Refusal {
    use classifier::Error::{Refused, TooManyKeys, TooManyShapes, TooWide, Unavailable};
    match error {
        Unavailable(_) | Refused(_) => Refusal::Uncovered(error.to_string()),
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
    pub fn new(engine: Box<dyn Engine>, link: &Link, links: &[Link]) -> Self {
        let classifier = Classifier::open(link, links);
        if let Err(error) = &classifier {
            tracing::warn!(
                interface = link.name,
                "only plain flows can be reserved: {error}"
            );
        }
        Self {
            classifier,
            needs_marks: engine.is_in_qdisc() && wireless::resets_priority(link),
            engine,
        }
    }

    /// Adds a session, or changes the one in its slot. A failure leaves things as they were.
    pub fn set(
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
        if self.needs_marks {
            // The engine's filters come before the mark, and would outrank every tag.
            session.flows.clear();
        }
        let tag = admitted.slot.tag();
        let old = classifier.selectors(tag).map(<[Selector]>::to_vec);
        let tagged = classifier.set(tag, admitted.user, &admitted.selectors);
        tagged.map_err(|error| blame_senders(refusal(error), &admitted.selectors))?;
        let outcome = self.engine.set(&session).map_err(engine_failed);
        if outcome.is_err()
            && old.is_none_or(|old| classifier.set(tag, admitted.user, &old).is_err())
        {
            classifier.remove(tag);
        }
        outcome
    }

    pub fn remove(&mut self, slot: Slot) {
        if let Ok(classifier) = &mut self.classifier {
            classifier.remove(slot.tag());
        }
        self.engine.remove(slot);
    }

    pub fn set_links(&mut self, links: &[Link]) {
        if let Ok(classifier) = &mut self.classifier {
            classifier.set_links(links);
        }
    }

    /// It fails if the engine is no longer in place.
    pub fn handle_tick(&mut self) -> anyhow::Result<()> {
        if let Ok(classifier) = &mut self.classifier {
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
