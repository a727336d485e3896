//! Makes a plan from a copy of the cache's demand, with no lock held.

use std::sync::Arc;

use crate::{
    model::{Bytes, Map, MediaKind, Part, Rendition, StartRules, Time},
    policy::{Demand, Plan, PlanSummary, Planner, Stretch},
};

/// A copy of all that planning needs.
#[derive(Debug)]
pub struct PlanJob {
    pub(in crate::engine) now: Time,
    pub(in crate::engine) planner: Planner,
    pub(in crate::engine) rules: StartRules,
    pub(in crate::engine) budget: Bytes,
    /// In the same order on every run, since planners break ties by position.
    pub(in crate::engine) demands: Vec<Demand>,
    pub(in crate::engine) previous: Option<Arc<Plan>>,
}

impl PlanJob {
    /// How many GOPs it goes through.
    pub fn rows(&self) -> usize {
        self.demands
            .iter()
            .map(|demand| demand.rendition.gops().len())
            .sum()
    }

    pub fn run(self) -> Plan {
        let demands = self.demands;
        let stretches = self.planner.plan(&demands, &|_| &self.rules, self.budget);
        let sounds = match self.planner {
            Planner::Deca => usual_sounds(&demands),
            _ => Map::default(),
        };
        let parts = stretches.into_iter().flat_map(|Stretch { demand, gops }| {
            let rendition = &demands[demand].rendition;
            let with_init = |gop| rendition.inits_for(gop).chain([gop]);
            let own = gops.clone().flat_map(with_init);
            // A start needs the sound of its window as well as the picture.
            let sound = sounds.get(&*rendition.video).map(|&(sound, _)| sound);
            let sound = sound.filter(|_| rendition.kind == MediaKind::Video);
            let along = sound.into_iter().flat_map(move |sound| {
                let parts = sound.parts_along(rendition, gops.clone());
                parts.map(|part| Part::new(sound, part))
            });
            own.map(|part| Part::new(rendition, part)).chain(along)
        });
        let mut plan = Plan::within(self.budget, parts);

        let previous = self.previous.unwrap_or_default();
        plan.summary = PlanSummary {
            made_at: self.now,
            added_bytes: plan.bytes_not_in(&previous),
            removed_bytes: previous.bytes_not_in(&plan),
            ..plan.summary
        };
        plan
    }
}

/// For each video, its most started sound and the starts of that.
fn usual_sounds(demands: &[Demand]) -> Map<&str, (&Arc<Rendition>, f64)> {
    let mut sounds = Map::default();
    for demand in demands {
        let rendition = &demand.rendition;
        if rendition.kind == MediaKind::Audio {
            let starts = demand.weight_of(&demand.starts);
            let best = sounds
                .entry(&*rendition.video)
                .or_insert((rendition, starts));
            if starts > best.1 {
                *best = (rendition, starts);
            }
        }
    }
    sounds
}
