//! What viewers have done at one cache since it last told its fleet.

use crate::{
    model::Part,
    policy::{Counts, DemandEvent, fleet::Tally},
};

/// Later events are dropped. The fleet only needs proportions, and these show them well enough.
const MAX_EVENTS: usize = 100_000;

#[derive(Debug, Default)]
pub struct News(Vec<(Part, DemandEvent)>);

impl News {
    pub fn note(&mut self, gop: &Part, event: DemandEvent) {
        if self.0.len() < MAX_EVENTS && !gop.rendition.live {
            self.0.push((gop.clone(), event));
        }
    }

    /// One tally for each GOP, in the same order on every run.
    pub fn into_tallies(mut self) -> Vec<Tally> {
        let place = |(gop, _): &(Part, DemandEvent)| (gop.rendition.content, gop.index);
        self.0.sort_unstable_by_key(place);
        let tally = |events: &[(Part, DemandEvent)]| {
            let (mut counts, mut arrivals) = (Counts::default(), 0.0);
            for (_, event) in events {
                arrivals += f64::from(matches!(event, DemandEvent::Arrival));
                counts += match event {
                    DemandEvent::Arrival | DemandEvent::Seek => Counts::START,
                    DemandEvent::Play { .. } => Counts::PLAY,
                    DemandEvent::Switch => Counts::default(),
                };
            }
            Tally {
                gop: events[0].0.clone(),
                counts,
                arrivals,
            }
        };
        let at_one_gop = self.0.chunk_by(|a, b| place(a) == place(b));
        at_one_gop.map(tally).collect()
    }
}
