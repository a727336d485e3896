//! A cache in this process, driven as the server drives one under `--clock requests`.

use super::{Admitted, Answer, Service};
use crate::{
    engine::{
        Access, Cache, Command, Event, GopView, Group, Overrides, PlanJob, Seek, Served, Session,
        Settings, TrackDemand, Verdict, demand,
    },
    model::{Object, Part, Speculation, Time},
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

    /// Named caches, of which those with a group in their settings make up one.
    pub fn group(caches: &[(String, Overrides)]) -> anyhow::Result<Vec<Self>> {
        let group = Group::default();
        let member = |(name, overrides): &(String, Overrides)| {
            let mut local = Self::new(overrides.resolve()?);
            anyhow::ensure!(
                overrides.group.is_none() || local.cache.join(&group, name),
                "the group is too large"
            );
            Ok(local)
        };
        caches.iter().map(member).collect()
    }

    pub fn set_speculation(&mut self, mode: Speculation) {
        self.cache.set_speculation(mode);
    }

    /// The most started rendition, with when each of its GOPs begins.
    pub fn most_started(&mut self) -> Option<(String, Vec<(f64, GopView)>)> {
        let busier = |a: &TrackDemand, b: &TrackDemand| {
            a.1.starts
                .total_cmp(&b.1.starts)
                .then(a.0.content.cmp(&b.0.content))
        };
        let (rendition, _) = demand(&mut self.cache).into_iter().max_by(busier)?;
        let begins = rendition
            .gops()
            .map(|gop| rendition.start_of(gop).as_secs_f64());
        Some((
            rendition.video.to_string(),
            begins.zip(self.cache.timeline(&rendition)).collect(),
        ))
    }

    fn plan_if_due(&mut self, now: Time) {
        if self.cache.is_round_due(now)
            && let Some(job) = PlanJob::if_due(&mut self.cache, now)
        {
            job.run().apply(&mut self.cache, now);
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
    fn local_cache(&mut self) -> Option<&mut Cache> {
        Some(&mut self.cache)
    }

    fn preload(&self, accesses: &[Access], misses: usize) {
        self.cache
            .preload(&accesses.iter().collect::<Vec<_>>(), misses);
    }

    fn serve(
        &mut self,
        now: Time,
        seek: &Seek,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Answer> {
        self.plan_if_due(now);
        let served = self.cache.serve(now, seek);
        self.collect(Vec::new(), commands);
        Ok(match served {
            Served::Play(offer) => Answer::Play {
                lower: offer.lower,
                gop: offer.start.gop,
            },
            Served::Queued(_) => Answer::Queued,
            Served::Refused => Answer::Refused,
        })
    }

    fn admit(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Admitted> {
        self.plan_if_due(now);
        let object = Object::Listed(gop.clone());
        let admission = self.cache.admit(now, Access::new(object, session));
        self.collect(admission.evictions, commands);
        let generation = match admission.verdict {
            Verdict::Store { generation, .. } => Some(generation),
            Verdict::Pass | Verdict::NoAdvice => None,
        };
        Ok(Admitted {
            generation,
            names_a_peer: admission.peer.is_some(),
        })
    }

    fn report(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()> {
        self.plan_if_due(now);
        let receipt = self.cache.report(now, 0, events);
        self.collect(receipt.evictions, commands);
        Ok(())
    }
}
