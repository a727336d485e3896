//! From the messages to a snapshot that keeps the engine's rules, or to an error.
//!
//! The catalogue may be newer than the checkpoint. Demand for a rendition that has left it is
//! dropped, and its objects are marked to be evicted.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use anyhow::{Context, ensure};
use foldhash::HashSet;
use prost::Message;

use super::format;
use crate::{
    engine::{
        Action, Command, Counts, FIRST_L1_SHARE, Overrides, Pin, PinKind, PinSpec, Plan,
        PlanSummary,
        snapshot::{
            Booking, Comparison, Curve, Drift, Fill, FillBudget, Held, Hop, LastRequest,
            LinkEstimate, MAX_LAYERS, Place, Playhead, PrefetchCursor, Purpose, Schedule, Share,
            Snapshot, Split, StreamId, Trust, Viewer,
        },
    },
    model::{Bytes, Catalog, Fingerprint, Key, Object, Part, Time, limits},
    wire::{self, pb},
};

/// Far above any real count, and far enough below `f32::MAX` that sums stay finite.
const MAX_COUNT: f64 = 1e25;

pub fn decode(bytes: &[u8], catalog: &Catalog, now: Option<Time>) -> anyhow::Result<Snapshot> {
    let stored = format::Checkpoint::decode(bytes)?;
    let is_counted =
        (1..=stored.next_number).contains(&stored.epoch) && stored.next_number <= limits::NUMBER;
    ensure!(is_counted, "its epoch is out of range");
    let now = now.unwrap_or(Time(stored.now));
    let mut decoder = Decoder {
        catalog,
        now,
        seen: HashSet::default(),
        bytes: 0,
    };

    let (mut held, mut outdated) = (Vec::new(), Vec::new());
    let l1 = stored.l1.into_iter().map(|object| (object, None));
    // The engine looks up the real rank in the plan.
    for (object, rank) in l1.chain(stored.l2.into_iter().map(|object| (object, Some(0)))) {
        let (is_outdated, size, generation, mark) = (
            decoder.is_outdated(&object),
            object.size,
            object.generation,
            object.mark,
        );
        let one = Held {
            used_at: object.used_at,
            object: decoder.tracked(object)?,
            size,
            generation,
            place: rank.map_or(Place::L1, Place::L2),
            listing: 0,
        };
        if is_outdated {
            outdated.push(one)
        } else {
            held.push((one, mark))
        }
    }
    let fills = all(stored.fills, |fill| decoder.fill(fill))?;
    let curves = all(stored.curves, |curve| decoder.curve(&curve))?;
    let schedule = stored.schedule;
    let mut settings = Overrides::try_from(stored.settings)?;
    // The releases that had no comparison wrote the default share as if it had been set.
    if stored.comparison.is_none() {
        settings.l1_share.take_if(|share| *share == FIRST_L1_SHARE);
    }
    ensure!(stored.pins.len() <= limits::PINS, "it has too many pins");
    let mut snapshot = Snapshot {
        settings: settings.resolve()?,
        pins: (stored.pins.into_iter())
            .filter_map(|pin| decoder.pin(pin))
            .collect(),
        comparison: stored.comparison.map(comparison).transpose()?,
        fleet: stored.fleet.map(|it| decoder.fleet(&it)).transpose()?,
        now,
        epoch: stored.epoch,
        next_number: stored.next_number,
        ledger_clock: stored.ledger_clock,
        held,
        outdated,
        fills,
        commands: decoder.commands(stored.commands, stored.next_number)?,
        curves: curves.into_iter().flatten().collect(),
        drift: Drift {
            at: decoder.time(schedule.last_start_age),
            all: count(schedule.all_starts)?,
            unplanned: count(schedule.unplanned_starts)?,
        },
        plan: stored
            .plan
            .map(|plan| decoder.plan(&plan).map(Arc::new))
            .transpose()?,
        schedule: Schedule {
            next_round: now + Duration::from_micros(schedule.next_round_in),
            plan_is_stale: schedule.plan_is_stale,
            prefetch_allowance: schedule.prefetch_allowance,
            prefetch_cursor: match schedule.prefetch_cursor {
                format::AWAITING_PLAN => PrefetchCursor::AwaitingPlan,
                rank => PrefetchCursor::At(rank as usize),
            },
        },
        doubts_until: now + Duration::from_micros(schedule.doubts_end_in),
        viewers: stored
            .viewers
            .into_iter()
            .map(|viewer| decoder.viewer(viewer))
            .collect(),
        bookings: all(stored.bookings, |booking| decoder.booking(&booking))?,
        batch_ids: stored.batch_ids,
        policy_memory: stored.policy_memory,
        link: LinkEstimate {
            fetches: count(stored.link.fetches)?,
            bytes: count(stored.link.bytes)?,
            transfer_s: count(stored.link.transfer_s)?,
            first_bytes: count(stored.link.first_bytes)?,
            first_byte_s: count(stored.link.first_byte_s)?,
        },
    };
    catalog.resolve_all(objects(&mut snapshot));
    for object in objects(&mut snapshot).filter(|object| object.is_listed() && !object.is_lasting())
    {
        *object = object.clone().for_keeping();
    }
    Ok(snapshot)
}

fn objects(snapshot: &mut Snapshot) -> impl Iterator<Item = &mut Object> {
    let held = snapshot.held.iter_mut().map(|(held, _)| held);
    let held = held
        .chain(&mut snapshot.outdated)
        .map(|held| &mut held.object);
    held.chain(snapshot.fills.iter_mut().map(|fill| &mut fill.object))
        .chain(
            snapshot
                .commands
                .iter_mut()
                .map(|command| &mut command.object),
        )
}

struct Decoder<'a> {
    catalog: &'a Catalog,
    now: Time,
    /// The objects that are held or being filled, and their size.
    seen: HashSet<Fingerprint>,
    bytes: Bytes,
}

impl Decoder<'_> {
    fn time(&self, age: u64) -> Time {
        self.now - Duration::from_micros(age)
    }

    fn is_outdated(&self, object: &format::Object) -> bool {
        let is_gone = |content| self.catalog.rendition(Fingerprint(content)).is_none();
        object.rendition.is_some_and(is_gone)
    }

    fn unlisted(key: pb::Key, size: Bytes) -> anyhow::Result<Object> {
        let key = Key::from(key);
        key.check()?;
        ensure!(size <= limits::OBJECT_BYTES, "{key} is too large");
        Ok(Object::unlisted(key))
    }

    fn tracked(&mut self, stored: format::Object) -> anyhow::Result<Object> {
        let object = Self::unlisted(stored.key, stored.size)?;
        self.bytes += stored.size;
        ensure!(
            self.bytes <= limits::CAPACITY_BYTES,
            "it holds more than any cache can"
        );
        ensure!(
            self.seen.insert(object.fingerprint()),
            "it has {} twice",
            object.key()
        );
        Ok(object)
    }

    fn fill(&mut self, fill: format::Fill) -> anyhow::Result<Fill> {
        Ok(Fill {
            size: fill.object.size,
            generation: fill.object.generation,
            asked_at: self.time(fill.age),
            purpose: if fill.prefetch {
                Purpose::Prefetch
            } else {
                Purpose::Miss
            },
            spoiled: fill.spoiled || self.is_outdated(&fill.object),
            object: self.tracked(fill.object)?,
        })
    }

    fn commands(&self, stored: Vec<pb::Command>, next_number: u64) -> anyhow::Result<Vec<Command>> {
        let mut sequences = HashSet::default();
        all(stored, |command| {
            let action = wire::action(&command).context("a command has no action")?;
            let (sequence, size) = (command.sequence, command.size_bytes);
            ensure!(
                sequence < next_number && sequences.insert(sequence),
                "command {sequence} is misnumbered"
            );
            let object = Self::unlisted(command.key.unwrap_or_default(), size)?;
            let is_tracked = self.seen.contains(&object.fingerprint());
            ensure!(
                is_tracked == (action == Action::Prefetch),
                "command {sequence} contradicts the ledger"
            );
            Ok(Command {
                sequence,
                action,
                object,
                size,
            })
        })
    }

    fn curve(&self, curve: &format::Curve) -> anyhow::Result<Option<Curve>> {
        let Some(rendition) = self.catalog.rendition(Fingerprint(curve.rendition)) else {
            return Ok(None);
        };
        let expand = |counts: &format::Counts| -> anyhow::Result<Box<[f32]>> {
            let mut all = vec![0.0; rendition.gops().len()];
            let mut rest = all.iter_mut();
            for (&gap, &value) in counts.gaps.iter().zip(&counts.values) {
                count(value.into())?;
                *rest
                    .nth(gap as usize)
                    .context("it counts a GOP that is not there")? = value;
            }
            Ok(all.into())
        };
        Ok(Some(Curve {
            rendition: Arc::clone(rendition),
            landmark: self.time(curve.landmark_age),
            total: Counts {
                starts: count(curve.starts.total)?,
                plays: count(curve.plays.total)?,
            },
            starts: expand(&curve.starts)?,
            plays: expand(&curve.plays)?,
            hits: 0,
        }))
    }

    fn plan(&self, stored: &format::Plan) -> anyhow::Result<Plan> {
        let mut parts = Vec::new();
        for (&content, &part) in stored.renditions.iter().zip(&stored.parts) {
            if let Some(rendition) = self.catalog.rendition(Fingerprint(content)) {
                ensure!(
                    rendition.parts().contains(&part),
                    "it plans a GOP that is not there"
                );
                parts.push(Part::new(rendition, part));
            }
        }
        let mut plan = Plan::within(limits::CAPACITY_BYTES, parts);
        plan.summary = PlanSummary {
            made_at: self.time(stored.age),
            added_bytes: stored.added_bytes,
            removed_bytes: stored.removed_bytes,
            missing_bytes: stored.missing_bytes,
            ..plan.summary
        };
        Ok(plan)
    }

    fn booking(&self, booking: &format::Booking) -> anyhow::Result<Booking> {
        let is_rate = |share: &format::Share| (1..=limits::RATE_BPS).contains(&share.rate_bps);
        let is_possible = (1..=MAX_LAYERS).contains(&booking.shares.len())
            && booking.shares.iter().all(is_rate)
            && booking.hops.len() <= 2 * limits::GROUP_CACHES;
        ensure!(is_possible, "it has a stream that no link could carry");
        let hop = |&[from, to]: &[u64; 2]| Hop {
            from: Fingerprint(from),
            to: Fingerprint(to),
        };
        let shares = booking.shares.iter().map(|share| Share {
            lane: Fingerprint(share.lane),
            rendition: Fingerprint(share.rendition),
            rate_bps: share.rate_bps,
        });
        Ok(Booking {
            stream: StreamId {
                session: Fingerprint(booking.session),
                track: Fingerprint(booking.track),
            },
            shares: shares.collect(),
            source: Fingerprint(booking.source),
            hops: booking.hops.as_chunks().0.iter().map(hop).collect(),
            since: Time(self.now.0.saturating_sub(booking.age)),
            until: self.now + Duration::from_micros(booking.ends_in),
            is_queued: booking.is_queued,
        })
    }

    /// `None` if its video has left the catalogue.
    fn pin(&self, pin: format::Pin) -> Option<Pin> {
        let spec = PinSpec {
            kind: if pin.is_warm {
                PinKind::Warm
            } else {
                PinKind::Pin
            },
            renditions: pin.renditions,
            first: pin.first.map(Duration::from_micros),
            until: pin.until.map(Time),
            waits_for_prefetch_hours: pin.waits_for_prefetch_hours,
        };
        Some(Pin::new(self.catalog.video(&pin.video)?, spec))
    }

    fn fleet(&self, fleet: &format::Fleet) -> anyhow::Result<(Trust, FillBudget)> {
        let trust = Trust {
            judged: count(fleet.judged)?,
            explained: count(fleet.explained)?.min(fleet.judged),
            starts: count(fleet.starts)?,
            arrivals: count(fleet.arrivals)?.min(fleet.starts),
            at: self.time(fleet.age),
        };
        let (served, spent) = (count(fleet.served)?, count(fleet.spent)?);
        Ok((trust, FillBudget { served, spent }))
    }

    fn viewer(&self, viewer: format::Viewer) -> Viewer {
        let playheads = viewer.playheads.into_iter().map(|playhead| Playhead {
            track: Fingerprint(playhead.track),
            announces: playhead.announces,
            renditions: playhead.renditions,
            rendition: Weak::new(),
            last: playhead.last.map(|last| LastRequest {
                at: self.time(last.age),
                object: Fingerprint(last.object),
                position_micros: last.position,
                duration_micros: last.duration,
                was_start: last.was_start,
            }),
        });
        Viewer {
            session: Fingerprint(viewer.session),
            seen_at: self.time(viewer.age),
            playheads: playheads.collect(),
        }
    }
}

fn comparison(stored: format::Comparison) -> anyhow::Result<Comparison> {
    let share = |share: f64| {
        ensure!(
            (0.0..=1.0).contains(&share),
            "it gives L2 a share of {share}"
        );
        Ok(share)
    };
    let objects = stored.objects.into_iter().map(Fingerprint);
    Ok(Comparison {
        thinning: stored.thinning,
        objects: objects.zip(stored.sizes).collect(),
        lead_ins: stored.lead_ins,
        split: Split {
            l2_share: share(stored.wanted_l2_share)?,
            turnovers: count(stored.turnovers)?,
            excess: count(stored.excess.abs())?.copysign(stored.excess),
            exposure: count(stored.exposure)?,
        },
        l2_share: share(stored.l2_share)?,
    })
}

fn count(value: f64) -> anyhow::Result<f64> {
    ensure!(
        (0.0..=MAX_COUNT).contains(&value),
        "it has a count of {value}"
    );
    Ok(value)
}

fn all<A, B>(items: Vec<A>, convert: impl FnMut(A) -> anyhow::Result<B>) -> anyhow::Result<Vec<B>> {
    items.into_iter().map(convert).collect()
}
