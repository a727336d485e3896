//! Saves and restores what the policy has learned, as `u64` values in a checkpoint.

use std::iter;

use super::{
    Audience, Balanced,
    arrivals::{DecayedArrivals, PACES},
    playheads::{MAX_PLAYHEADS, Playhead},
};
use crate::{
    model::{Fingerprint, Time, limits},
    policy::eviction::state_codec::{Reader, age},
};

/// The first page has what all renditions share, and the others have the audiences.
pub fn save(policy: &Balanced, page: usize) -> Option<Vec<(u64, u64)>> {
    let Some(page) = page.checked_sub(1) else {
        return Some(
            shared_words(policy)
                .into_iter()
                .map(|word| (0, word))
                .collect(),
        );
    };
    let (now, mut words) = (policy.now, Vec::new());
    for (_, audience) in policy.audiences.page(page)? {
        let (content, viewers) = (audience.content.0, &audience.playheads.0);
        let viewer = |viewer: &Playhead| [viewer.session.0, viewer.gop.into(), age(now, viewer.at)];
        let own = [content, viewers.len() as u64]
            .into_iter()
            .chain(echo_words(now, &audience.recent_arrivals))
            .chain(viewers.iter().flat_map(viewer));
        words.extend(own.map(|word| (content, word)));
    }
    Some(words)
}

fn echo_words(now: Time, recent_arrivals: &DecayedArrivals) -> impl Iterator<Item = u64> {
    iter::once(age(now, recent_arrivals.at)).chain(recent_arrivals.levels.map(f64::to_bits))
}

fn shared_words(policy: &Balanced) -> Vec<u64> {
    let Balanced {
        now,
        arrivals,
        shape,
        ..
    } = policy;
    let mut words: Vec<u64> = echo_words(*now, &arrivals.all).collect();
    words.extend(
        arrivals
            .followers
            .into_iter()
            .chain(arrivals.chances)
            .map(f64::to_bits),
    );
    words.extend(shape.clone().counts().map(|count| count.to_bits()));

    let guard = &policy.guard;
    words.extend([
        guard.thinning.into(),
        guard.credit.to_bits(),
        guard.lru.len() as u64,
    ]);
    words.extend(guard.lru.iter().flat_map(|(object, size)| [object.0, size]));
    words
}

/// `None` if the values end early or are damaged. What was read until then is kept.
pub fn restore(policy: &mut Balanced, words: &[u64]) -> Option<()> {
    let mut reader = Reader::new(words, policy.now);
    policy.arrivals.all = reader.recent_arrivals()?;
    (policy.arrivals.followers, policy.arrivals.chances) = (reader.paces()?, reader.paces()?);
    for count in policy.shape.counts() {
        *count = reader.count()?;
    }
    (policy.guard.thinning, policy.guard.credit) = (reader.word()?.min(32) as u32, reader.count()?);
    for _ in 0..reader.word()?.min(u16::MAX.into()) {
        policy.guard.lru.keep(
            Fingerprint(reader.word()?),
            reader.word()?.min(limits::OBJECT_BYTES),
        );
    }
    loop {
        let (content, viewers) = (Fingerprint(reader.word()?), reader.word()?);
        let mut audience = Audience {
            recent_arrivals: reader.recent_arrivals()?,
            ..Audience::of(content)
        };
        for _ in 0..viewers.min(MAX_PLAYHEADS as u64) {
            let (session, gop) = (Fingerprint(reader.word()?), reader.word()? as u32);
            audience.playheads.0.push(Playhead {
                session,
                gop,
                at: reader.time()?,
            });
        }
        policy.audiences.put(audience);
    }
}

impl Reader<'_> {
    fn paces(&mut self) -> Option<[f64; PACES]> {
        let mut values = [0.0; PACES];
        for value in &mut values {
            *value = self.count()?;
        }
        Some(values)
    }

    fn recent_arrivals(&mut self) -> Option<DecayedArrivals> {
        Some(DecayedArrivals {
            at: self.time()?,
            levels: self.paces()?,
        })
    }
}
