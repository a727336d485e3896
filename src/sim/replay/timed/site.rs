//! One site of a timed replay: its edge, the fetches under way, and its calls to the service.

use std::mem;

use crate::{
    engine::{Action, Command, Event},
    model::{Bytes, Fingerprint, Map, Object, Part, Time},
    sim::{model_edge::ModelEdge, replay::Service},
};

/// A fetch whose object will be stored.
struct Fill {
    generation: u64,
    done_at: Time,
}

pub struct Site<'a> {
    pub service: &'a mut dyn Service,
    pub edge: ModelEdge<Fingerprint>,
    pub events: Vec<Event>,
    pub commands: Vec<Command>,
    /// When the connection for the plan's prefetches will be free.
    pub background_free_at: Time,
    fills: Map<Fingerprint, Fill>,
    /// Prefetched, and not asked for so far.
    unplayed: Map<Fingerprint, Bytes>,
    wasted_bytes: Bytes,
}

impl<'a> Site<'a> {
    pub fn new(service: &'a mut dyn Service) -> Self {
        Self {
            service,
            edge: ModelEdge::default(),
            events: Vec::new(),
            commands: Vec::new(),
            background_free_at: Time::ZERO,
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

    /// When the object's fill will end, if one is under way. It takes the newer generation.
    pub fn join_fill(&mut self, object: Fingerprint, generation: Option<u64>) -> Option<Time> {
        let fill = self.fills.get_mut(&object)?;
        fill.generation = fill.generation.max(generation.unwrap_or_default());
        Some(fill.done_at)
    }

    pub fn begin_fill(&mut self, object: Fingerprint, generation: u64, done_at: Time) {
        self.fills.insert(
            object,
            Fill {
                generation,
                done_at,
            },
        );
    }

    pub fn end_fill(&mut self, part: Part) {
        if let Some(fill) = self.fills.remove(&part.fingerprint()) {
            self.events
                .push(self.edge.finish_fill(Object::Listed(part), fill.generation));
        }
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
            self.service
                .report(now, &mut self.events, &mut self.commands)?;
        }
    }
}
