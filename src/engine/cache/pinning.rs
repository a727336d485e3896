//! An operator's pins: making them, ending them, and following a video that changes.

use super::Cache;
use crate::{
    engine::pins::{Pin, PinKind},
    model::{Invalid, Time, Video},
};

impl Cache {
    /// Returns the pin that it replaces. An error says why it does not fit.
    pub fn pin(&mut self, now: Time, pin: Pin) -> Result<Option<Pin>, Invalid> {
        self.advance(now);
        let mut parts = self.parts();
        parts.pins.check_room(&pin, &parts.storage)?;
        let old = parts.pins.put(pin, &mut parts.storage);
        self.after_pins_changed();
        Ok(old)
    }

    /// Ends a video's pins of both kinds, and returns them.
    pub fn unpin(&mut self, now: Time, video: &str) -> Vec<Pin> {
        let kinds = [PinKind::Pin, PinKind::Warm].into_iter();
        (kinds.filter_map(|kind| self.unpin_kind(now, video, kind))).collect()
    }

    /// The pin's objects stay until the policy evicts them.
    pub fn unpin_kind(&mut self, now: Time, video: &str, kind: PinKind) -> Option<Pin> {
        self.advance(now);
        let mut parts = self.parts();
        let old = parts.pins.remove(video, kind, &mut parts.storage)?;
        self.after_pins_changed();
        Some(old)
    }

    /// Moves a video's pins to its new version. If that is larger than the room, as much of it as
    /// fits is held.
    pub fn repin(&mut self, now: Time, video: &Video) {
        let of_video = self.pins().iter().filter(|pin| pin.video == video.id);
        for spec in of_video.map(|pin| pin.spec.clone()).collect::<Vec<_>>() {
            self.advance(now);
            let mut parts = self.parts();
            parts.pins.put(Pin::new(video, spec), &mut parts.storage);
            self.after_pins_changed();
        }
    }

    pub fn pins(&self) -> &[Pin] {
        self.pins.all()
    }

    fn after_pins_changed(&mut self) {
        self.schedule.plan_is_stale = true;
        self.storage_mut().make_room(0);
        self.finish();
    }
}
