//! What viewers ask for: the popularity of each GOP, and where each viewer is.

mod seek_detection;
mod shared;

pub use seek_detection::{LastRequest, Playhead, Session, Step, Viewer, Viewers};
pub use shared::Attribution;

use self::shared::SharedRequests;
use super::{fleet::News, settings::Settings};
use crate::{
    model::{Part, Time},
    policy::{DemandEvent, Eviction, Popularity},
};

#[derive(Debug)]
pub struct DemandTracker {
    pub popularity: Popularity,
    pub viewers: Viewers,
    pub shared: SharedRequests,
    /// `None` unless the cache is in a fleet.
    pub news: Option<News>,
}

impl DemandTracker {
    pub fn new(settings: &Settings) -> Self {
        Self {
            popularity: Popularity::new(settings.half_life),
            viewers: Viewers::new(settings.bounds.viewers),
            shared: SharedRequests::default(),
            news: None,
        }
    }

    /// For a GOP that several titles list. A request with no session counts for the one that owns it.
    pub fn attribute(&mut self, Session(session): Session, gop: &Part) -> Attribution {
        let Some(session) = session else {
            return Attribution::To(gop.clone());
        };
        match self.viewers.find_in_playing(session, gop) {
            Some(own) => Attribution::To(own),
            None => self.shared.defer(session, gop),
        }
    }

    /// Counts a start or a seek at this GOP, if `step` is one.
    pub fn count_start(&mut self, now: Time, gop: &Part, step: Step, policy: &mut dyn Eviction) {
        if let Step::Start { arrives } = step {
            if !gop.rendition.live {
                self.popularity.judge_fleet(now, gop, arrives);
            }
            self.popularity.count_start(now, gop);
            let event = if arrives {
                DemandEvent::Arrival
            } else {
                DemandEvent::Seek
            };
            self.observe(policy, gop, event);
        }
    }

    /// Counts a viewer's request for a GOP. `step` and `switches` come from [`Viewers::request`].
    pub fn count_request(
        &mut self,
        now: Time,
        Session(session): Session,
        gop: &Part,
        (step, switches): (Step, bool),
        is_hit: bool,
        policy: &mut dyn Eviction,
    ) {
        self.count_start(now, gop, step, policy);
        if switches {
            self.observe(policy, gop, DemandEvent::Switch);
        }
        if step != Step::Repeat {
            self.popularity.count_play(now, gop, is_hit);
            self.observe(policy, gop, DemandEvent::Play { session });
        }
    }

    fn observe(&mut self, policy: &mut dyn Eviction, gop: &Part, event: DemandEvent) {
        if let Some(learner) = policy.learner() {
            learner.observe(gop, event);
        }
        if let Some(news) = &mut self.news {
            news.note(gop, event);
        }
    }
}
