//! The viewers who are playing a rendition now. Their next requests are nearly known, which is the
//! idea of AViC (Akhtar and others, CoNEXT 2019).

use super::rewinds::Rewinds;
use crate::{
    collections::preload,
    model::{Fingerprint, Part, Time},
};

/// A rendition with more viewers than this is popular enough to be kept anyway.
pub const MAX_PLAYHEADS: usize = 16;
/// A viewer is taken to have left after this many GOPs' time with no request.
const SILENT_GOPS: f64 = 5.0;
/// A viewer who has been silent for this many seconds has left, however long the GOPs are.
const GONE_AFTER_S: f64 = 300.0;
/// After a predicted hit, the object's room can be freed at a known time. A random hit keeps it
/// occupied for twice as long on average, so a predicted one is worth twice its rate.
const CERTAINTY: f64 = 2.0;

#[derive(Debug, Clone, Copy)]
pub struct Playhead {
    pub session: Fingerprint,
    pub gop: u32,
    pub at: Time,
}

/// Ordered by the time of each viewer's last request, oldest first.
#[derive(Debug, Default)]
pub struct Playheads(pub Vec<Playhead>);

impl Playhead {
    fn is_playing(&self, now: Time, gop_s: f64) -> bool {
        now.seconds_since(self.at) < gop_s * SILENT_GOPS
    }
}

impl Playheads {
    /// The viewer's request before the one for `gop`, if it is still taken to be playing.
    pub fn previous(&self, gop: &Part, session: Fingerprint, now: Time) -> Option<&Playhead> {
        let gop_s = gop.rendition.seconds_between(gop.index, gop.index + 1);
        (self.0.iter()).find(|viewer| viewer.session == session && viewer.is_playing(now, gop_s))
    }

    pub fn observe(&mut self, gop: &Part, session: Option<Fingerprint>, now: Time) {
        let gop_s = gop.rendition.seconds_between(gop.index, gop.index + 1);
        // A viewer with no session is taken to be the one who requested the previous GOP.
        let name = |gop: u32| session.unwrap_or(Fingerprint(gop.into()));
        self.0
            .retain(|other| other.session != name(gop.index) && other.is_playing(now, gop_s));
        if self.0.len() >= MAX_PLAYHEADS {
            self.0.remove(0);
        }
        self.0.push(Playhead {
            session: name(gop.index + 1),
            gop: gop.index,
            at: now,
        });
    }

    pub fn forget_gone(&mut self, now: Time) {
        if self
            .0
            .last()
            .is_some_and(|last| now.seconds_since(last.at) > GONE_AFTER_S)
        {
            self.0 = Vec::new();
        }
    }

    /// The two [rates](Rewinds::rates) for `gop`, summed over the viewers who are past it.
    pub fn rewind_rates(
        &self,
        gop: &Part,
        now: Time,
        rewinds: &Rewinds,
        prefix: u32,
    ) -> (f64, f64) {
        let gop_s = gop.rendition.seconds_between(gop.index, gop.index + 1);
        let playing = self.0.iter().filter(|viewer| viewer.is_playing(now, gop_s));
        let distances = playing.filter_map(|viewer| viewer.gop.checked_sub(gop.index));
        let rates = distances.map(|distance| rewinds.rates(distance, prefix));
        rates.fold((0.0, 0.0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
    }

    /// Requests a second for `gop`, from the viewers before it. A play lasts `mean_length` GOPs.
    pub fn rate(&self, gop: &Part, now: Time, mean_length: f64) -> f64 {
        let rate = |viewer: &Playhead| {
            let (gops, seconds) = (
                f64::from(gop.index - viewer.gop),
                gop.rendition.seconds_between(viewer.gop, gop.index),
            );
            let stays = mean_length / (mean_length + gops);
            viewer
                .is_playing(now, seconds / gops)
                .then(|| stays / seconds)
        };
        preload(
            self.0
                .iter()
                .map(|viewer| gop.rendition.micros_at(viewer.gop.min(gop.index))),
        );
        let before = self.0.iter().filter(|viewer| viewer.gop < gop.index);
        CERTAINTY * before.filter_map(rate).sum::<f64>()
    }
}
