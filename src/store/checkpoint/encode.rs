//! From a cache to its checkpoint's messages.

use std::{
    io::{self, Write},
    time::Duration,
};

use prost::Message;

use super::format;
use crate::{
    engine::{
        CacheAccess, Level, Overrides, Pin, PinKind, Plan,
        snapshot::{
            Booking, Comparison, Curve, Fill, Playhead, PrefetchCursor, Purpose, Snapshot, Viewer,
        },
    },
    model::{Bytes, Object, Time},
    wire,
};

const ROWS_PER_WRITE: usize = 1024;
/// The curves of about this many GOPs are copied at a time.
const GOPS_PER_WRITE: usize = 250_000;

/// Writes a checkpoint piece by piece, so that it takes little memory beside the cache. Returns the
/// cache's next sequence number.
pub fn write(cache: &mut impl CacheAccess, out: &mut (impl Write + Send)) -> io::Result<u64> {
    let snapshot = Snapshot::take_without_curves(cache);
    let (encoder, next_number) = (Encoder { now: snapshot.now }, snapshot.next_number);
    cache.unlocked(snapshot.rows(), || write_snapshot(snapshot, out))?;

    let mut renditions = cache.renditions_in_demand().into_iter();
    while renditions.len() > 0 {
        let (mut curves, mut gops) = (Vec::new(), 0);
        for curve in cache.curves_of(&mut renditions, |curve| Some(curve.clone())) {
            gops += curve.plays.len();
            curves.push(curve);
            if gops >= GOPS_PER_WRITE {
                break;
            }
        }
        cache.unlocked(gops, || {
            let curves = curves.iter().map(|curve| encoder.curve(curve)).collect();
            out.write_all(
                &format::Rows {
                    curves,
                    ..Default::default()
                }
                .encode_to_vec(),
            )
        })?;
    }
    Ok(next_number)
}

/// The same, in memory.
pub fn encode(cache: &mut impl CacheAccess) -> (u64, Vec<u8>) {
    let mut bytes = Vec::new();
    let next_number = write(cache, &mut bytes).expect("a Vec has room");
    (next_number, bytes)
}

fn write_snapshot(snapshot: Snapshot, out: &mut impl Write) -> io::Result<()> {
    out.write_all(&without_rows(&snapshot).encode_to_vec())?;
    let encoder = Encoder { now: snapshot.now };
    for some in snapshot.viewers.chunks(ROWS_PER_WRITE) {
        let viewers = some.iter().map(|viewer| encoder.viewer(viewer)).collect();
        out.write_all(
            &format::Rows {
                viewers,
                ..Default::default()
            }
            .encode_to_vec(),
        )?;
    }
    for some in snapshot.held.chunks(ROWS_PER_WRITE) {
        let level = |level| {
            let held = some.iter().filter(move |(held, _)| held.level() == level);
            let stored = held.map(|(held, mark)| format::Object {
                mark: *mark,
                used_at: held.used_at,
                ..object(&held.object, held.size, held.generation)
            });
            stored.collect()
        };
        let objects = format::Rows {
            l1: level(Level::L1),
            l2: level(Level::L2),
            ..Default::default()
        };
        out.write_all(&objects.encode_to_vec())?;
    }
    Ok(())
}

fn without_rows(snapshot: &Snapshot) -> format::Checkpoint {
    let Snapshot {
        now,
        schedule,
        drift,
        link,
        ..
    } = snapshot;
    let encoder = Encoder { now: *now };
    format::Checkpoint {
        settings: (&Overrides::from(&snapshot.settings)).into(),
        now: now.0,
        epoch: snapshot.epoch,
        next_number: snapshot.next_number,
        ledger_clock: snapshot.ledger_clock,
        l1: Vec::new(),
        l2: Vec::new(),
        fills: snapshot
            .fills
            .iter()
            .map(|fill| encoder.fill(fill))
            .collect(),
        commands: wire::commands(snapshot.commands.clone()),
        curves: Vec::new(),
        schedule: format::Schedule {
            next_round_in: micros(schedule.next_round.since(*now)),
            plan_is_stale: schedule.plan_is_stale,
            prefetch_allowance: schedule.prefetch_allowance,
            prefetch_cursor: match schedule.prefetch_cursor {
                PrefetchCursor::At(rank) => rank as u64,
                PrefetchCursor::AwaitingPlan => format::AWAITING_PLAN,
            },
            doubts_end_in: micros(snapshot.doubts_until.since(*now)),
            last_start_age: encoder.age(drift.at),
            all_starts: drift.all,
            unplanned_starts: drift.unplanned,
        },
        plan: snapshot.plan.as_ref().map(|plan| encoder.plan(plan)),
        viewers: Vec::new(),
        bookings: snapshot
            .bookings
            .iter()
            .map(|booking| encoder.booking(booking))
            .collect(),
        pins: snapshot.pins.iter().map(pin).collect(),
        comparison: snapshot.comparison.as_ref().map(comparison),
        fleet: snapshot.fleet.map(|(trust, budget)| format::Fleet {
            judged: trust.judged,
            explained: trust.explained,
            starts: trust.starts,
            arrivals: trust.arrivals,
            age: encoder.age(trust.at),
            served: budget.served,
            spent: budget.spent,
        }),
        batch_ids: snapshot.batch_ids.clone(),
        policy_memory: snapshot.policy_memory.clone(),
        link: format::Link {
            fetches: link.fetches,
            bytes: link.bytes,
            transfer_s: link.transfer_s,
            first_bytes: link.first_bytes,
            first_byte_s: link.first_byte_s,
        },
    }
}

struct Encoder {
    now: Time,
}

impl Encoder {
    fn age(&self, time: Time) -> u64 {
        micros(self.now.since(time))
    }

    fn fill(&self, fill: &Fill) -> format::Fill {
        format::Fill {
            object: object(&fill.object, fill.size, fill.generation),
            age: self.age(fill.asked_at),
            prefetch: fill.purpose != Purpose::Miss,
            spoiled: fill.spoiled,
        }
    }

    fn booking(&self, booking: &Booking) -> format::Booking {
        let shares = booking.shares.iter().map(|share| format::Share {
            lane: share.lane.0,
            rendition: share.rendition.0,
            rate_bps: share.rate_bps,
        });
        format::Booking {
            session: booking.stream.session.0,
            track: booking.stream.track.0,
            shares: shares.collect(),
            source: booking.source.0,
            hops: booking
                .hops
                .iter()
                .flat_map(|hop| [hop.from.0, hop.to.0])
                .collect(),
            age: self.now.0.saturating_sub(booking.since.0),
            ends_in: micros(booking.until.since(self.now)),
            is_queued: booking.is_queued,
        }
    }

    fn curve(&self, curve: &Curve) -> format::Curve {
        format::Curve {
            rendition: curve.rendition.content.0,
            landmark_age: self.age(curve.landmark),
            starts: counts(curve.total.starts, &curve.starts),
            plays: counts(curve.total.plays, &curve.plays),
        }
    }

    fn plan(&self, plan: &Plan) -> format::Plan {
        format::Plan {
            renditions: plan
                .parts()
                .iter()
                .map(|part| part.rendition.content.0)
                .collect(),
            parts: plan.parts().iter().map(|part| part.index).collect(),
            age: self.age(plan.summary.made_at),
            added_bytes: plan.summary.added_bytes,
            removed_bytes: plan.summary.removed_bytes,
            missing_bytes: plan.summary.missing_bytes,
        }
    }

    fn viewer(&self, viewer: &Viewer) -> format::Viewer {
        let playheads = viewer.playheads.iter();
        format::Viewer {
            session: viewer.session.0,
            age: self.age(viewer.seen_at),
            playheads: playheads.map(|playhead| self.playhead(playhead)).collect(),
        }
    }

    fn playhead(&self, playhead: &Playhead) -> format::Playhead {
        format::Playhead {
            track: playhead.track.0,
            announces: playhead.announces,
            renditions: playhead.renditions,
            last: playhead.last.map(|last| format::LastRequest {
                age: self.age(last.at),
                object: last.object.0,
                position: last.position_micros,
                duration: last.duration_micros,
                was_start: last.was_start,
            }),
        }
    }
}

fn pin(Pin { video, spec, .. }: &Pin) -> format::Pin {
    format::Pin {
        video: video.to_string(),
        is_warm: spec.kind == PinKind::Warm,
        renditions: spec.renditions.clone(),
        first: spec.first.map(micros),
        until: spec.until.map(|until| until.0),
        waits_for_prefetch_hours: spec.waits_for_prefetch_hours,
    }
}

fn comparison(comparison: &Comparison) -> format::Comparison {
    let objects = comparison.objects.iter();
    let (objects, sizes) = objects.map(|&(object, size)| (object.0, size)).unzip();
    format::Comparison {
        thinning: comparison.thinning,
        objects,
        sizes,
        lead_ins: comparison.lead_ins.clone(),
        l2_share: comparison.l2_share,
        wanted_l2_share: comparison.split.l2_share,
        turnovers: comparison.split.turnovers,
        excess: comparison.split.excess,
        exposure: comparison.split.exposure,
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros() as u64
}

fn object(object: &Object, size: Bytes, generation: u64) -> format::Object {
    let rendition = match object {
        Object::Listed(part) => Some(part.rendition.content.0),
        Object::Unlisted(..) => None,
    };
    format::Object {
        key: object.key().into(),
        rendition,
        size,
        generation,
        mark: 0,
        used_at: 0,
    }
}

fn counts(total: f64, all: &[f32]) -> format::Counts {
    let (mut gaps, mut values, mut gap) = (Vec::new(), Vec::new(), 0);
    for &count in all {
        if count == 0.0 {
            gap += 1;
        } else {
            gaps.push(std::mem::take(&mut gap));
            values.push(count);
        }
    }
    format::Counts {
        total,
        gaps,
        values,
    }
}
