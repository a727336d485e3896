//! One encoding of a video: its description as given, and the compact form that is kept.

use std::{
    collections::BTreeSet,
    mem,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use super::{Bytes, Fingerprint, Invalid, Key, check_id, key_list::KeyList, limits};

/// What a rendition carries. A viewer plays one rendition of each kind at a time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum MediaKind {
    #[default]
    Video,
    Audio,
    Other,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Exact(Bytes),
    /// A guess, which the first fill corrects.
    Estimated(Bytes),
    /// A size that the edge reported in place of a guess.
    Measured(Bytes),
}

impl Size {
    pub fn bytes(self) -> Bytes {
        let (Self::Exact(bytes) | Self::Estimated(bytes) | Self::Measured(bytes)) = self;
        bytes
    }

    pub fn is_estimated(self) -> bool {
        matches!(self, Self::Estimated(_))
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct GopSpec {
    pub key: Key,
    pub duration: Duration,
    pub size: Size,
    /// It is a slice of a file that has no keyframe, so playback cannot start here.
    pub is_continuation: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct InitSpec {
    pub key: Key,
    pub first_gop: u32,
    pub size: Size,
}

/// A rendition as a manifest or a caller describes it, not yet checked.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct RenditionSpec {
    pub id: String,
    pub kind: MediaKind,
    pub bandwidth_bps: u64,
    pub start: Duration,
    pub depends_on: Option<String>,
    pub revenue: Option<f64>,
    pub gops: Vec<GopSpec>,
    pub inits: Vec<InitSpec>,
}

impl RenditionSpec {
    pub fn duration(&self) -> Duration {
        self.gops.iter().map(|gop| gop.duration).sum()
    }

    /// Those of its init objects, and then those of its GOPs.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let inits = self.inits.iter().map(|init| &init.key);
        inits.chain(self.gops.iter().map(|gop| &gop.key))
    }

    fn parts(&self) -> impl Iterator<Item = (&Key, Size)> {
        let gops = self.gops.iter().map(|gop| (&gop.key, gop.size));
        gops.chain(self.inits.iter().map(|init| (&init.key, init.size)))
    }

    pub(super) fn check(&self, live: bool) -> Result<(), Invalid> {
        check_id("id", &self.id)?;
        if let Some(revenue) = self.revenue
            && !(0.0..=limits::REVENUE).contains(&revenue)
        {
            let problem = format!("must be from 0 to {:e}, not {revenue}", limits::REVENUE);
            return Err(Invalid::new("revenue", problem));
        }
        if self.gops.is_empty() && !live {
            return Err(Invalid::new("gops", "only a live rendition may have none"));
        }
        for (index, gop) in self.gops.iter().enumerate() {
            let within = |invalid: Invalid| invalid.within(format!("gops[{index}]"));
            check_part(&gop.key, gop.size).map_err(within)?;
            if !(Duration::from_micros(1)..=limits::GOP_DURATION).contains(&gop.duration) {
                let problem = "must be above 0 and at most 24 hours";
                return Err(within(Invalid::new("duration_s", problem)));
            }
        }
        let mut allowed = 0..self.gops.len().max(1) as u32;
        for (index, init) in self.inits.iter().enumerate() {
            let within = |invalid: Invalid| invalid.within(format!("inits[{index}]"));
            check_part(&init.key, init.size).map_err(within)?;
            if !allowed.contains(&init.first_gop) {
                let problem = "must name a GOP, and no earlier one than the init object before";
                return Err(within(Invalid::new("first_gop", problem)));
            }
            allowed.start = init.first_gop;
        }
        Ok(())
    }
}

fn check_part(key: &Key, size: Size) -> Result<(), Invalid> {
    key.check()?;
    if !(1..=limits::OBJECT_BYTES).contains(&size.bytes()) {
        let problem = format!("must be from 1 byte to 1 TiB, not {}", size.bytes());
        return Err(Invalid::new("size_bytes", problem));
    }
    Ok(())
}

/// A checked rendition. Its *parts* are its GOPs, numbered from 0, and then its init objects.
///
/// All that can change in it is atomic, so caches and planners share it without a lock.
/// The fields that every request reads come first, and stay together.
#[derive(Debug)]
#[repr(C)]
pub struct Rendition {
    records: Box<[Record]>,
    gop_count: u32,
    pub kind: MediaKind,
    pub live: bool,
    retired: AtomicBool,
    /// Its place among the video's renditions, modulo 256.
    pub ordinal: u8,
    /// Changes whenever the description does, except for sizes that are not exact. Checkpoints
    /// store it.
    pub content: Fingerprint,
    /// Shared by the renditions that a player switches between.
    pub track: Fingerprint,
    /// Shared by the renditions of a track that are cut into the same GOPs, so that viewers start
    /// and play at the same GOP numbers in each. It is the first one's `content`. `None` if there is
    /// no other such rendition.
    pub family: Option<Fingerprint>,
    /// In microseconds.
    end: u64,
    /// One for each GOP, or none at all if every GOP is an ordinary segment.
    slice_roles: Box<[SliceRole]>,
    gop_keys: KeyList,
    /// The first GOP and the key of each init object.
    inits: Box<[(u32, Key)]>,
    pub video: Arc<str>,
    pub id: Box<str>,
    pub bandwidth_bps: u64,
    pub depends_on: Option<Box<str>>,
    /// The bits of an `f64`, which is NaN if no revenue was given. Changing it does not change
    /// `content`.
    revenue: AtomicU64,
}

/// All that a request needs of one part, kept together so that one memory read gets it.
#[derive(Debug)]
struct Record {
    fingerprint: Fingerprint,
    size: AtomicU64,
    /// In microseconds. For an init object, the rendition's end.
    begins: u64,
}

/// How a slice of a file differs from a segment.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
struct SliceRole {
    is_continuation: bool,
    /// Its key is also that of an init object.
    holds_index: bool,
}

impl SliceRole {
    fn of_gops(spec: &RenditionSpec) -> Box<[Self]> {
        let inits: BTreeSet<&Key> = spec.inits.iter().map(|init| &init.key).collect();
        let role = |(index, gop): (usize, &GopSpec)| Self {
            is_continuation: gop.is_continuation && index > 0,
            holds_index: gop.key.range.is_some() && inits.contains(&gop.key),
        };
        let roles = spec.gops.iter().enumerate().map(role);
        if roles.clone().all(|role| role == Self::default()) {
            return Box::default();
        }
        roles.collect()
    }
}

/// The bits that mark a stored size's kind.
const ESTIMATED: u64 = 1 << 63;
const MEASURED: u64 = 1 << 62;

impl Rendition {
    pub(super) fn new(
        video: Arc<str>,
        version: &str,
        live: bool,
        spec: &RenditionSpec,
        ordinal: usize,
    ) -> Self {
        let mut boundaries = vec![spec.start.as_micros() as u64];
        for (index, gop) in spec.gops.iter().enumerate() {
            boundaries.push(boundaries[index] + gop.duration.as_micros() as u64);
        }

        let end = boundaries[spec.gops.len()];
        let record = |(part, (key, size)): (usize, (&Key, Size))| Record {
            fingerprint: key.fingerprint(),
            size: AtomicU64::new(match size {
                Size::Exact(bytes) => bytes,
                Size::Estimated(bytes) => bytes | ESTIMATED,
                Size::Measured(bytes) => bytes | MEASURED,
            }),
            begins: boundaries.get(part).copied().unwrap_or(end),
        };
        let records: Box<[Record]> = spec.parts().enumerate().map(record).collect();

        let base = spec.depends_on.as_deref().unwrap_or_default();
        let mut facts = vec![spec.kind as u64, live.into(), spec.bandwidth_bps];
        facts.extend(spec.inits.iter().map(|init| u64::from(init.first_gop)));
        facts.extend(records.iter().map(|record| record.fingerprint.0));
        facts.extend(spec.parts().map(|(_, size)| match size {
            Size::Exact(bytes) => bytes,
            Size::Estimated(_) | Size::Measured(_) => 0,
        }));
        let slice_roles = SliceRole::of_gops(spec);
        let numbered_roles = (0..).zip(&slice_roles);
        facts.extend(numbered_roles.filter_map(|(gop, role)| role.is_continuation.then_some(gop)));
        let names = [&*video, version, &spec.id, base].map(str::as_bytes);

        Self {
            content: Fingerprint::of(&names).then(&boundaries).then(&facts),
            track: Fingerprint::of(&[video.as_bytes(), &[spec.kind as u8]]),
            family: None,
            video,
            id: spec.id.as_str().into(),
            kind: spec.kind,
            live,
            ordinal: ordinal as u8,
            bandwidth_bps: spec.bandwidth_bps,
            depends_on: spec.depends_on.as_deref().map(Box::from),
            revenue: AtomicU64::new(spec.revenue.unwrap_or(f64::NAN).to_bits()),
            records,
            gop_count: spec.gops.len() as u32,
            end,
            slice_roles,
            gop_keys: KeyList::new(&spec.gops.iter().map(|gop| &gop.key).collect::<Vec<_>>()),
            inits: spec
                .inits
                .iter()
                .map(|init| (init.first_gop, init.key.clone()))
                .collect(),
            retired: AtomicBool::new(false),
        }
    }

    /// The key of what it shares with its [family](Self::family), or has alone.
    pub fn family_key(&self) -> Fingerprint {
        self.family.unwrap_or(self.content)
    }

    /// Whether both are manifests of one stream, such as HLS and DASH of the same segments. Nine GOPs
    /// are compared, since titles may share an advert at the start, in the middle and at the end.
    pub(super) fn is_twin_of(&self, other: &Self) -> bool {
        let mut samples = (0..=8).map(|eighth| self.gop_count.saturating_sub(1) * eighth / 8);
        self.gop_count == other.gop_count
            && self.gop_count > 0
            && samples.all(|gop| self.fingerprint(gop) == other.fingerprint(gop))
    }

    /// Whether it has left the catalogue. A request that named it may still be under way.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Relaxed)
    }

    pub(super) fn retire(&self) {
        self.retired.store(true, Relaxed);
    }

    pub fn given_revenue(&self) -> Option<f64> {
        Some(f64::from_bits(self.revenue.load(Relaxed))).filter(|revenue| !revenue.is_nan())
    }

    /// What a stream of it earns.
    pub fn revenue(&self) -> f64 {
        self.given_revenue().unwrap_or(1.0)
    }

    pub(super) fn take_revenue_of(&self, other: &Self) {
        self.revenue.store(other.revenue.load(Relaxed), Relaxed);
    }

    pub fn gop_count(&self) -> u32 {
        self.gop_count
    }

    pub fn gops(&self) -> Range<u32> {
        0..self.gop_count()
    }

    pub fn parts(&self) -> Range<u32> {
        0..self.records.len() as u32
    }

    /// The `prefix` GOPs from `first` on, or as many as there are.
    pub fn window(&self, first: u32, prefix: u32) -> Range<u32> {
        first..(first + prefix).min(self.gop_count())
    }

    /// When a GOP begins. One past the last GOP gives the rendition's end.
    pub fn start_of(&self, gop: u32) -> Duration {
        Duration::from_micros(self.micros_at(gop))
    }

    /// [`Self::start_of`], in microseconds.
    pub fn micros_at(&self, gop: u32) -> u64 {
        let record = self.records.get(gop as usize);
        record.map_or(self.end, |record| record.begins)
    }

    /// The playing time from the start of one GOP to that of a later one.
    pub fn seconds_between(&self, earlier: u32, later: u32) -> f64 {
        (self.micros_at(later) - self.micros_at(earlier)) as f64 / 1e6
    }

    pub fn duration_of(&self, gop: u32) -> Duration {
        self.start_of(gop + 1) - self.start_of(gop)
    }

    pub fn end(&self) -> Duration {
        self.start_of(self.gop_count())
    }

    /// The GOP that is playing at `position`.
    pub fn gop_at(&self, position: Duration) -> Option<u32> {
        let micros = position.as_micros();
        let begun = self
            .records
            .partition_point(|record| u128::from(record.begins) <= micros);
        (begun as u32)
            .checked_sub(1)
            .filter(|_| micros < self.end.into())
    }

    /// The GOP that plays during `gop` of another rendition. The boundaries of sound and picture
    /// seldom coincide, so it goes by the middle of that GOP.
    pub fn gop_along(&self, other: &Self, gop: u32) -> Option<u32> {
        self.gop_at(other.start_of(gop) + other.duration_of(gop) / 2)
    }

    /// What a player fetches to play these GOPs, in order: each GOP, after the init objects that are
    /// new with it. Each part comes with the GOP that needs it.
    pub fn parts_to_play(
        &self,
        gops: impl Iterator<Item = u32>,
    ) -> impl Iterator<Item = (u32, u32)> {
        let mut last_inits = 0..0;
        gops.flat_map(move |gop| {
            let inits = self.inits_for(gop);
            let is_new = mem::replace(&mut last_inits, inits.clone()) != inits;
            let parts = inits.filter(move |_| is_new).chain([gop]);
            parts.map(move |part| (gop, part))
        })
    }

    /// A window of `prefix` GOPs, after the init objects that it needs.
    pub fn parts_to_start(&self, first: u32, prefix: u32) -> impl Iterator<Item = u32> + use<> {
        self.inits_for(first).chain(self.window(first, prefix))
    }

    /// The parts that play during some GOPs of another rendition, with the init objects they need.
    pub fn parts_along(&self, other: &Self, gops: Range<u32>) -> impl Iterator<Item = u32> + use<> {
        let first = self.gop_along(other, gops.start);
        let last = self.gop_along(other, gops.end.max(gops.start + 1) - 1);
        let parts =
            first.map(|first| self.parts_to_start(first, last.unwrap_or(first) + 1 - first));
        parts.into_iter().flatten()
    }

    /// The parts that a decoder needs before `gop`: an init object, or the slices of a file's index.
    pub fn inits_for(&self, gop: u32) -> Range<u32> {
        let begun = &self.inits[..self.inits.partition_point(|&(first, _)| first <= gop)];
        let latest = begun.last().map_or(0, |&(first, _)| first);
        let outdated = begun.partition_point(|&(first, _)| first < latest);
        self.gop_count + outdated as u32..self.gop_count + begun.len() as u32
    }

    pub(super) fn is_sliced(&self) -> bool {
        !self.slice_roles.is_empty()
    }

    fn slice_role(&self, gop: u32) -> SliceRole {
        let role = self.slice_roles.get(gop as usize);
        role.copied().unwrap_or_default()
    }

    pub fn has_keyframe(&self, gop: u32) -> bool {
        !self.slice_role(gop).is_continuation
    }

    /// The GOP that a player must fetch first in order to play `gop`.
    pub fn keyframe_for(&self, gop: u32) -> u32 {
        (0..=gop).rfind(|&gop| self.has_keyframe(gop)).unwrap_or(0)
    }

    /// Whether this GOP is a slice that also has a part of its file's index.
    pub fn holds_index(&self, gop: u32) -> bool {
        self.slice_role(gop).holds_index
    }

    pub fn key(&self, part: u32) -> Key {
        match part.checked_sub(self.gop_count) {
            None => self.gop_keys.get(part),
            Some(init) => self.inits[init as usize].1.clone(),
        }
    }

    /// One of the bytes that [`Self::key`] reads, for preloading.
    pub fn byte_of_keys(&self) -> Option<u8> {
        self.gop_keys.first_byte()
    }

    pub fn fingerprint(&self, part: u32) -> Fingerprint {
        self.records[part as usize].fingerprint
    }

    pub fn size(&self, part: u32) -> Size {
        match self.records[part as usize].size.load(Relaxed) {
            bytes if bytes & ESTIMATED != 0 => Size::Estimated(bytes ^ ESTIMATED),
            bytes if bytes & MEASURED != 0 => Size::Measured(bytes ^ MEASURED),
            bytes => Size::Exact(bytes),
        }
    }

    pub fn bytes(&self, parts: impl IntoIterator<Item = u32>) -> Bytes {
        parts.into_iter().map(|part| self.size(part).bytes()).sum()
    }

    /// Replaces a guess with a measured size. Says whether there was a guess to replace.
    pub fn correct_size(&self, part: u32, size: Bytes) -> bool {
        let replace = |old: u64| (old & ESTIMATED != 0).then_some(size | MEASURED);
        let stored = &self.records[part as usize].size;
        stored.fetch_update(Relaxed, Relaxed, replace).is_ok()
    }

    pub fn to_spec(&self) -> RenditionSpec {
        self.to_spec_of(self.gops())
    }

    /// With only these GOPs. The init objects come with the first.
    pub fn to_spec_of(&self, gops: Range<u32>) -> RenditionSpec {
        let gop = |gop: u32| GopSpec {
            key: self.key(gop),
            duration: self.duration_of(gop),
            size: self.size(gop),
            is_continuation: !self.has_keyframe(gop),
        };
        let init = |(part, &(first_gop, _)): (u32, &(u32, Key))| InitSpec {
            key: self.key(part),
            first_gop,
            size: self.size(part),
        };
        let inits = (self.gop_count()..)
            .zip(&self.inits)
            .filter(|_| gops.start == 0);
        RenditionSpec {
            id: self.id.to_string(),
            kind: self.kind,
            bandwidth_bps: self.bandwidth_bps,
            start: self.start_of(0),
            depends_on: self.depends_on.as_deref().map(String::from),
            revenue: self.given_revenue(),
            gops: gops.clone().map(gop).collect(),
            inits: inits.map(init).collect(),
        }
    }
}
