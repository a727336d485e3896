//! Saves and restores what the policy has learned, as `u64` values in a checkpoint.

use std::iter;

use super::{
    Audience, Balanced,
    playheads::{MAX_PLAYHEADS, Playhead},
};
use crate::{
    model::{Fingerprint, Time},
    policy::{
        arrivals::{DecayedArrivals, PACES},
        eviction::state_codec::{Reader, age},
    },
};

/// Stands in place of a rendition before the counts of rewinds. They come last, and a checkpoint
/// may end without them.
const REWINDS: u64 = u64::MAX;

/// The first page has what all renditions share, and the others have the audiences.
pub fn save(policy: &Balanced, page: usize) -> Option<Vec<(u64, u64)>> {
    let Some(page) = page.checked_sub(1) else {
        let mut rewinds = policy.rewinds.clone();
        let rewinds = iter::once(REWINDS).chain(rewinds.counts().map(|count| count.to_bits()));
        let shared = shared_values(policy).into_iter().map(|value| (0, value));
        return Some(
            shared
                .chain(rewinds.map(|value| (REWINDS, value)))
                .collect(),
        );
    };
    let (now, mut values) = (policy.now, Vec::new());
    for (_, audience) in policy.audiences.page(page)? {
        let (content, viewers) = (audience.content.0, &audience.playheads.0);
        let viewer = |viewer: &Playhead| [viewer.session.0, viewer.gop.into(), age(now, viewer.at)];
        let own = [content, viewers.len() as u64]
            .into_iter()
            .chain(arrival_values(now, &audience.recent_arrivals))
            .chain(viewers.iter().flat_map(viewer));
        values.extend(own.map(|value| (content, value)));
    }
    Some(values)
}

fn arrival_values(now: Time, recent_arrivals: &DecayedArrivals) -> impl Iterator<Item = u64> {
    iter::once(age(now, recent_arrivals.at)).chain(recent_arrivals.levels.map(f64::to_bits))
}

fn shared_values(policy: &Balanced) -> Vec<u64> {
    let Balanced {
        now,
        arrivals,
        shape,
        ..
    } = policy;
    let mut values: Vec<u64> = arrival_values(*now, &arrivals.all).collect();
    values.extend(
        arrivals
            .followers
            .into_iter()
            .chain(arrivals.chances)
            .map(f64::to_bits),
    );
    values.extend(shape.clone().counts().map(|count| count.to_bits()));

    let guard = &policy.guard;
    values.extend([
        guard.lru.thinning().into(),
        guard.credit.to_bits(),
        guard.lru.len() as u64,
    ]);
    values.extend(
        guard
            .lru
            .objects()
            .flat_map(|(object, size)| [object.0, size]),
    );
    values
}

/// `None` if the values end early or are damaged. What was read until then is kept.
pub fn restore(policy: &mut Balanced, values: &[u64]) -> Option<()> {
    let mut reader = Reader::new(values, policy.now);
    policy.arrivals.all = reader.recent_arrivals()?;
    (policy.arrivals.followers, policy.arrivals.chances) = (reader.paces()?, reader.paces()?);
    for count in policy.shape.counts() {
        *count = reader.count()?;
    }
    let thinning = reader.integer()?;
    policy.guard.credit = reader.count()?;
    let objects = (0..reader.integer()?)
        .map_while(|_| Some((Fingerprint(reader.integer()?), reader.integer()?)));
    policy.guard.lru.restore(thinning, objects);
    loop {
        let content = Fingerprint(reader.integer()?);
        if content.0 == REWINDS {
            for count in policy.rewinds.counts() {
                *count = reader.count()?;
            }
            return Some(());
        }
        let viewers = reader.integer()?;
        let mut audience = Audience {
            recent_arrivals: reader.recent_arrivals()?,
            ..Audience::of(content)
        };
        for _ in 0..viewers.min(MAX_PLAYHEADS as u64) {
            let (session, gop) = (Fingerprint(reader.integer()?), reader.integer()? as u32);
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
