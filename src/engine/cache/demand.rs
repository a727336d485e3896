//! Counts the demand that a viewer's request shows, and infers starts from it.

use std::time::Duration;

use super::Cache;
use crate::{
    engine::{
        demand::{Attribution, Session, Step},
        messages::Access,
        playback::Stream,
    },
    model::{MediaKind, Object, Part, Start},
};

/// What a request means for the start of playback.
pub(super) enum Beginning {
    /// The viewer is playing on.
    No,
    /// Video playback starts with this request, and a Serve call has already scored that start.
    Announced,
    /// Video playback starts with this request. The start was inferred from it, and scored.
    Inferred(Start),
}

impl Beginning {
    pub(super) fn inferred(self) -> Option<Start> {
        match self {
            Self::Inferred(start) => Some(start),
            Self::No | Self::Announced => None,
        }
    }
}

impl Cache {
    fn speculate_on(&mut self, access: &Access, is_start: bool) {
        if self.speculates() {
            let parts = self.parts();
            parts.speculator.request(&parts.storage, access, is_start);
        }
    }

    /// Tells every part of a viewer's request, whether it was a hit or a miss.
    pub(super) fn count_demand(&mut self, access: &Access) -> Beginning {
        let gop = match &access.object {
            Object::Listed(part) if part.is_gop() && !part.rendition.is_retired() => part,
            _ => {
                self.speculate_on(access, false);
                return Beginning::No;
            }
        };
        if !gop.is_ambiguous {
            for earlier in self.demand.shared.settle(access.session, gop) {
                self.count_late(access.session, &earlier);
            }
            return self.count_gop(access, gop);
        }
        match self.demand.attribute(access.session, gop) {
            Attribution::To(gop) => {
                let object = Object::Listed(gop.clone());
                self.count_gop(&Access { object, ..*access }, &gop)
            }
            Attribution::Later { is_start } => {
                self.speculate_on(access, is_start);
                let step = if is_start {
                    Step::Start { arrives: true }
                } else {
                    Step::Play
                };
                self.score_start(access.session, gop, step)
            }
        }
    }

    fn count_gop(&mut self, access: &Access, gop: &Part) -> Beginning {
        let (now, session) = (self.now, access.session);
        let (step, switches) = self.demand.viewers.request(now, session, gop);
        if let Some(reservations) = self.reservations() {
            reservations.renew(session, gop);
        }
        let is_start = matches!(step, Step::Start { .. } | Step::Announced);
        self.speculate_on(access, is_start);
        if self.reads_ahead() && step != Step::Repeat {
            let mut parts = self.parts();
            (parts.readahead).follow(&mut parts.storage, parts.link, access, is_start);
        }
        let (is_hit, policy) = (access.player.has_object, self.storage.policy());
        (self.demand).count_request(now, session, gop, (step, switches), is_hit, policy);
        self.score_start(session, gop, step)
    }

    /// Counts a request that was served a while ago, for popularity alone.
    fn count_late(&mut self, session: Session, gop: &Part) {
        let step = self.demand.viewers.request(self.now, session, gop);
        (self.demand).count_request(self.now, session, gop, step, false, self.storage.policy());
    }

    /// Audio and subtitles jump with the video. Scoring them too would count one seek twice.
    fn score_start(&mut self, session: Session, gop: &Part, step: Step) -> Beginning {
        match (step, gop.rendition.kind) {
            (Step::Start { .. }, MediaKind::Video) => {
                let stream = Stream::new(gop.clone(), &[]);
                let start = self.choose_start(&stream, Some(Duration::ZERO));
                self.compare_start(&stream, session, &start);
                self.stats.count_start(&start);
                Beginning::Inferred(start)
            }
            (Step::Announced, MediaKind::Video) => Beginning::Announced,
            _ => Beginning::No,
        }
    }
}
