//! Belady's rule: evict what is needed last. It knows the future, so it exists only in replays.

use std::collections::BTreeSet;

use super::{Admitted, Answer, Service};
use crate::{
    engine::{Action, Command, Event, Seek, Session},
    model::{Bytes, Fingerprint, Map, Object, Part, StartRules, Time},
    sim::logs::Workload,
};

pub struct Belady {
    rules: StartRules,
    capacity: Bytes,
    used: Bytes,
    /// The numbers of each object's requests that are still to come, the next one last.
    future: Map<Fingerprint, Vec<u64>>,
    held: Map<Fingerprint, (u64, Part)>,
    by_next_use: BTreeSet<(u64, Fingerprint)>,
    numbers_drawn: u64,
}

impl Belady {
    pub fn new(workload: &Workload, rules: StartRules, capacity: Bytes) -> anyhow::Result<Self> {
        let (mut future, mut number) = (Map::<_, Vec<u64>>::default(), 0);
        workload.for_each_request(&mut |request| {
            future
                .entry(request.gop.fingerprint())
                .or_default()
                .push(number);
            number += 1;
            Ok(())
        })?;
        future.values_mut().for_each(|uses| uses.reverse());
        Ok(Self {
            rules,
            capacity,
            used: 0,
            future,
            held: Map::default(),
            by_next_use: BTreeSet::new(),
            numbers_drawn: 0,
        })
    }

    fn hold(&mut self, gop: Part) {
        let object = gop.fingerprint();
        let next_use = self
            .future
            .get(&object)
            .and_then(|uses| uses.last().copied())
            .unwrap_or(u64::MAX);
        if let Some((before, _)) = self.held.insert(object, (next_use, gop)) {
            self.by_next_use.remove(&(before, object));
        }
        self.by_next_use.insert((next_use, object));
    }

    fn draw_number(&mut self) -> u64 {
        self.numbers_drawn += 1;
        self.numbers_drawn
    }
}

impl Service for Belady {
    fn serve(&mut self, _: Time, seek: &Seek, _: &mut Vec<Command>) -> anyhow::Result<Answer> {
        let gop = seek.stream.top();
        let is_held = |index| self.held.contains_key(&gop.rendition.fingerprint(index));
        let start = self.rules.choose(&gop.rendition, gop.index, is_held);
        Ok(Answer::Play {
            lower: None,
            gop: start.gop,
        })
    }

    fn admit(
        &mut self,
        _: Time,
        gop: &Part,
        _: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Admitted> {
        if gop.size() > self.capacity {
            return Ok(Admitted::default());
        }
        self.used += gop.size();
        while self.used > self.capacity
            && let Some((_, victim)) = self.by_next_use.pop_last()
            && let Some((_, victim)) = self.held.remove(&victim)
        {
            self.used -= victim.size();
            let (sequence, size) = (self.draw_number(), victim.size());
            commands.push(Command {
                sequence,
                action: Action::Evict,
                object: Object::Listed(victim),
                size,
            });
        }
        self.hold(gop.clone());
        Ok(Admitted {
            generation: Some(self.draw_number()),
            names_a_peer: false,
        })
    }

    fn report(
        &mut self,
        _: Time,
        events: &mut Vec<Event>,
        _: &mut Vec<Command>,
    ) -> anyhow::Result<()> {
        events.clear();
        Ok(())
    }

    fn request_done(&mut self, gop: &Part) {
        let object = gop.fingerprint();
        self.future.get_mut(&object).and_then(Vec::pop);
        if self.held.contains_key(&object) {
            self.hold(gop.clone());
        }
    }
}
