//! A cache in this process, driven as the server drives one under `--clock requests`.

use super::Service;
use crate::{
    engine::{Cache, Command, Event, Seek, Session, Settings, Verdict, Visit},
    model::{Object, Part, Time},
};

pub struct Local {
    cache: Cache,
}

impl Local {
    pub fn new(settings: Settings) -> Self {
        let mut cache = Cache::new(settings, 1, Time::ZERO);
        cache.set_watched(Time::ZERO, true);
        Self { cache }
    }

    fn plan_if_due(&mut self, now: Time) {
        if let Some(job) = self.cache.plan_if_due(now) {
            self.cache.apply_plan(now, job.run());
        }
    }

    fn collect(&mut self, in_reply: Vec<Command>, commands: &mut Vec<Command>) {
        commands.extend(in_reply);
        while self.cache.has_commands() {
            commands.extend(self.cache.take_commands());
        }
    }
}

impl Service for Local {
    fn serve(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<u32> {
        self.plan_if_due(now);
        let served = self.cache.serve(
            now,
            &Seek {
                gop: gop.clone(),
                session,
                max_shift: None,
            },
        );
        self.collect(Vec::new(), commands);
        Ok(served.start.gop)
    }

    fn admit(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Option<u64>> {
        self.plan_if_due(now);
        let object = Object::Listed(gop.clone());
        let admission = self.cache.admit(
            now,
            Visit {
                object,
                size: None,
                session,
            },
        );
        self.collect(admission.evictions, commands);
        Ok(match admission.verdict {
            Verdict::Store { generation, .. } => Some(generation),
            Verdict::Pass | Verdict::NoAdvice => None,
        })
    }

    fn report(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()> {
        self.plan_if_due(now);
        let receipt = self.cache.report(now, 0, events.drain(..));
        self.collect(receipt.evictions, commands);
        Ok(())
    }
}
