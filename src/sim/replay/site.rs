//! One site of a timed replay: its edge, the fetches under way, and its calls to the service.

use std::mem;

use crate::{
    engine::{Action, Command, Event},
    model::{Bytes, Fingerprint, Map, Object, Part, Time},
    sim::{model_edge::ModelEdge, replay::Service},
};

/// A fetch whose object will be stored.
struct Fill<F> {
    generation: u64,
    details: F,
}

/// `F` is what the replay keeps with each fill.
pub struct Site<'a, F> {
    pub service: &'a mut dyn Service,
    pub edge: ModelEdge<Fingerprint>,
    pub events: Vec<Event>,
    pub commands: Vec<Command>,
    fills: Map<Fingerprint, Fill<F>>,
    /// Prefetched, and not asked for so far.
    unplayed: Map<Fingerprint, Bytes>,
    wasted_bytes: Bytes,
}

impl<'a, F> Site<'a, F> {
    pub fn new(service: &'a mut dyn Service) -> Self {
        Self {
            service,
            edge: ModelEdge::default(),
            events: Vec::new(),
            commands: Vec::new(),
            fills: Map::default(),
            unplayed: Map::default(),
            wasted_bytes: 0,
        }
    }

    pub fn wasted_bytes(&self) -> Bytes {
        self.wasted_bytes + self.unplayed.values().sum::<Bytes>()
    }

    pub fn note_prefetch(&mut self, part: &Part) {
        // If it was prefetched before and has been evicted unplayed, those bytes were wasted.
        self.wasted_bytes += self
            .unplayed
            .insert(part.fingerprint(), part.size())
            .unwrap_or_default();
    }

    /// A viewer asks for the part.
    pub fn note_request(&mut self, part: &Part) {
        let object = part.fingerprint();
        let prefetched = self.unplayed.remove(&object);
        if !self.edge.holds(&object) && !self.fills.contains_key(&object) {
            self.wasted_bytes += prefetched.unwrap_or_default();
        }
    }

    /// The object's fill, if one is under way. It takes the newer generation.
    pub fn join_fill(&mut self, object: Fingerprint, generation: Option<u64>) -> Option<&mut F> {
        let fill = self.fills.get_mut(&object)?;
        fill.generation = fill.generation.max(generation.unwrap_or_default());
        Some(&mut fill.details)
    }

    pub fn begin_fill(&mut self, object: Fingerprint, generation: u64, details: F) {
        self.fills.insert(
            object,
            Fill {
                generation,
                details,
            },
        );
    }

    pub fn end_fill(&mut self, part: Part) -> Option<F> {
        let fill = self.fills.remove(&part.fingerprint())?;
        (self.events).push(self.edge.finish_fill(Object::Listed(part), fill.generation));
        Some(fill.details)
    }

    /// Sends the events. With none, it lets the time pass.
    pub fn report(&mut self, now: Time) -> anyhow::Result<()> {
        (self.service).report(now, &mut self.events, &mut self.commands)
    }

    /// Evicts and reports until nothing is left of either. Returns the fetches that were ordered,
    /// each with its generation.
    pub fn settle(&mut self, now: Time) -> anyhow::Result<Vec<(Part, u64)>> {
        let mut prefetches = Vec::new();
        loop {
            for command in mem::take(&mut self.commands) {
                let (object, sequence) = (command.object.fingerprint(), command.sequence);
                match (command.action, command.object.part()) {
                    (Action::Prefetch, _) if self.edge.holds(&object) => self
                        .events
                        .push(self.edge.finish_fill(command.object, sequence)),
                    (Action::Prefetch, part) => {
                        prefetches.extend(part.map(|part| (part.clone(), sequence)))
                    }
                    (Action::Evict, _) => self.events.push(self.edge.obey_eviction(&command)),
                }
            }
            if self.events.is_empty() {
                return Ok(prefetches);
            }
            self.report(now)?;
        }
    }
}
