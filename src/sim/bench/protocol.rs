//! Turns viewers' actions on a model edge into requests, and checks that the answers make sense.

use anyhow::{Context, bail, ensure};

use super::synthetic_catalog::{Act, Gop, Library};
use crate::{
    model::Set,
    sim::model_edge::ModelEdge,
    wire::pb::{self, decide_request::Call, decide_response::Answer, event::Kind},
};

/// The most events in one report.
const BATCH: usize = 1000;

/// What the edge must remember of a request until its answer comes.
#[derive(Debug, Clone, Copy)]
pub enum Asked {
    Serve(Gop),
    Admit(Gop),
    Report,
}

#[derive(Debug, Default, Clone, Copy, serde::Serialize)]
pub struct Counts {
    pub seeks: u64,
    pub misses: u64,
    pub hits: u64,
    pub evictions: u64,
}

impl Counts {
    pub fn decisions(&self) -> u64 {
        self.seeks + self.misses + self.hits
    }
}

pub struct Site<'a> {
    library: &'a Library,
    edge: ModelEdge<Gop>,
    /// The misses whose verdict has yet to come.
    undecided: Set<Gop>,
    events: Vec<pb::Event>,
    /// Events must arrive in order, which two unary calls at once would not.
    is_reporting: bool,
    pub counts: Counts,
}

impl<'a> Site<'a> {
    pub fn new(library: &'a Library) -> Self {
        Self {
            library,
            edge: ModelEdge::default(),
            undecided: Set::default(),
            events: Vec::new(),
            is_reporting: false,
            counts: Counts::default(),
        }
    }

    pub fn unreported(&self) -> usize {
        self.events.len()
    }

    /// Whether viewers must pause until the reports catch up. Events would otherwise pile up
    /// without bound.
    pub fn is_behind(&self) -> bool {
        self.events.len() >= BATCH
    }

    /// A hit asks nothing, and neither does a miss of an object that is being asked about.
    pub fn request_for(&mut self, act: Act) -> Option<(Asked, Call)> {
        match act {
            Act::Seek { to, session } => {
                self.counts.seeks += 1;
                let call = Call::Serve(pb::ServeRequest {
                    cache: self.library.name.clone(),
                    video: self.library.id(to.video),
                    position: Some(pb::serve_request::Position::Gop(to.index)),
                    session: session.as_ref().into(),
                    ..Default::default()
                });
                Some((Asked::Serve(to), call))
            }
            Act::Fetch { gop, session } => self.fetch(gop, &session),
        }
    }

    fn fetch(&mut self, gop: Gop, session: &str) -> Option<(Asked, Call)> {
        if self.edge.holds(&gop) {
            self.counts.hits += 1;
            self.note(Kind::Hit(pb::Hit {
                object: self.name(gop),
                session: session.into(),
                size_bytes: gop.size(),
                player: None,
            }));
            return None;
        }
        if !self.undecided.insert(gop) {
            return None;
        }
        self.counts.misses += 1;
        let call = Call::Admit(pb::AdmitRequest {
            cache: self.library.name.clone(),
            object: self.name(gop),
            session: session.into(),
            ..Default::default()
        });
        Some((Asked::Admit(gop), call))
    }

    /// The next report, unless one is under way.
    pub fn report(&mut self) -> Option<(Asked, Call)> {
        if std::mem::replace(&mut self.is_reporting, true) {
            return None;
        }
        let call = Call::Report(pb::ReportRequest {
            cache: self.library.name.clone(),
            events: self.events.drain(..self.events.len().min(BATCH)).collect(),
            ..Default::default()
        });
        Some((Asked::Report, call))
    }

    pub fn obey(&mut self, asked: Asked, answer: Answer) -> anyhow::Result<()> {
        match (asked, answer) {
            (Asked::Serve(wanted), Answer::Serve(start)) => check_start(wanted, &start),
            (Asked::Admit(gop), Answer::Admit(admission)) => {
                self.evict(&admission.evictions)?;
                self.fill(gop, &admission)
            }
            (Asked::Report, Answer::Report(receipt)) => {
                self.is_reporting = false;
                self.evict(&receipt.evictions)
            }
            (_, Answer::Error(refusal)) => bail!("a request was refused: {}", refusal.message),
            _ => bail!("{asked:?} got the answer to another request"),
        }
    }

    /// Checks that the ledger matches this edge, once everything is answered and reported.
    pub fn check_against(&self, ledger: &pb::Occupancy) -> anyhow::Result<()> {
        let bytes: u64 = self.edge.objects().map(|gop| gop.size()).sum();
        let (objects, believed) = (
            self.edge.objects().len() as u64,
            ledger.l1_bytes + ledger.l2_bytes,
        );
        ensure!(
            (objects, bytes) == (ledger.objects, believed),
            "the edge holds {objects} objects of {bytes} bytes, but the ledger has {} of {believed}",
            ledger.objects
        );
        let capacity = self.library.capacity();
        ensure!(
            bytes <= capacity,
            "the edge holds {bytes} bytes, over its capacity of {capacity}"
        );
        Ok(())
    }

    fn fill(&mut self, gop: Gop, admission: &pb::AdmitResponse) -> anyhow::Result<()> {
        let generation = admission.generation;
        self.undecided.remove(&gop);
        match admission.verdict() {
            pb::Verdict::Pass => {}
            pb::Verdict::Store if generation > 0 => {
                self.edge.store(gop, generation);
                self.note(Kind::Filled(pb::Filled {
                    object: self.name(gop),
                    generation,
                    size_bytes: gop.size(),
                    ..Default::default()
                }));
            }
            _ => bail!("a miss of {gop:?} got {admission:?}"),
        }
        Ok(())
    }

    fn evict(&mut self, commands: &[pb::Command]) -> anyhow::Result<()> {
        for command in commands {
            let gop = command
                .key
                .as_ref()
                .and_then(|key| self.library.gop(&key.path));
            let gop = gop.with_context(|| format!("{command:?} names no object of this edge"))?;
            self.counts.evictions += u64::from(self.edge.evict(&gop, command.sequence));
            self.note(Kind::Acknowledged(command.sequence));
        }
        Ok(())
    }

    fn note(&mut self, kind: Kind) {
        self.events.push(pb::Event { kind: Some(kind) });
    }

    fn name(&self, gop: Gop) -> Option<pb::ObjectRef> {
        Some(self.library.key(gop).into())
    }
}

fn check_start(wanted: Gop, start: &pb::ServeResponse) -> anyhow::Result<()> {
    let is_sound = match start.mode() {
        pb::ServeMode::Immediate => start.start_gop == wanted.index && start.fetch.is_empty(),
        pb::ServeMode::EarlyStart => start.start_gop < wanted.index,
        pb::ServeMode::Wait => start.start_gop == wanted.index && !start.fetch.is_empty(),
        pb::ServeMode::Unspecified | pb::ServeMode::Queued | pb::ServeMode::Refused => false,
    };
    ensure!(is_sound, "a seek to {wanted:?} got {start:?}");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOP: Gop = Gop { video: 3, index: 7 };

    fn store(generation: u64, evictions: Vec<pb::Command>) -> Answer {
        Answer::Admit(pb::AdmitResponse {
            verdict: pb::Verdict::Store.into(),
            generation,
            evictions,
            ..Default::default()
        })
    }

    #[test]
    fn unsound_answers_fail_the_run() {
        let late_start = Answer::Serve(pb::ServeResponse {
            mode: pb::ServeMode::EarlyStart.into(),
            start_gop: GOP.index + 1,
            ..Default::default()
        });
        let stranger = pb::Command {
            key: Some(Library::new(10_000).key(GOP).into()),
            ..Default::default()
        };
        for (asked, answer, cause) in [
            (Asked::Serve(GOP), late_start, "a seek to"),
            (Asked::Admit(GOP), store(0, vec![]), "a miss of"),
            (Asked::Admit(GOP), store(1, vec![stranger]), "no object"),
            (Asked::Report, store(1, vec![]), "another request"),
        ] {
            let library = Library {
                name: "bench".into(),
                videos: 10,
            };
            let error = Site::new(&library).obey(asked, answer).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn ledger_that_lacks_a_stored_object_fails_the_run() {
        let library = Library::new(10_000);
        let mut edge = Site::new(&library);
        edge.obey(Asked::Admit(GOP), store(1, vec![])).unwrap();
        assert!(edge.check_against(&pb::Occupancy::default()).is_err());
        let ledger = pb::Occupancy {
            objects: 1,
            l1_bytes: GOP.size(),
            ..Default::default()
        };
        edge.check_against(&ledger).unwrap();
    }
}
