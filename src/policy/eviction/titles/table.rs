//! A record for each title: its history of requests, and which of its objects are held.
//!
//! An object is kept within its title's grant, or is surplus, or is *loose*: it is no GOP of a
//! lasting rendition, and stands in an LRU order of its own.

use std::{
    collections::BTreeMap,
    mem,
    ops::{Index, IndexMut, Range},
    sync::Arc,
    time::Duration,
};

use super::ring::Ring;
pub use super::ring::TitleId;
use crate::{
    collections::{Keyed, Paging, Queue, Slot, Table, grown_to},
    model::{Bytes, Object, Part, Rendition, Time},
    policy::{InsertHint, PolicySettings, Popularity, SlotState, eviction::state_codec},
};

/// The settings that the policies of whole titles use.
#[derive(Debug, Clone, Copy)]
pub struct Config {
    pub capacity: Bytes,
    pub prefix_gops: u32,
    pub prefix_share: f64,
    pub segment_gops: Option<u32>,
    /// How many titles are compared to find the weakest.
    pub sample: usize,
}

impl From<&PolicySettings> for Config {
    fn from(settings: &PolicySettings) -> Self {
        Self {
            capacity: settings.capacity,
            prefix_gops: settings.prefix_gops,
            prefix_share: settings.prefix_share,
            segment_gops: settings.segment_gops,
            sample: settings.sample,
        }
    }
}

/// A title counts as playing until this long after its last requested GOP has ended.
const LINGER: Duration = Duration::from_secs(30);

/// The viewers of a title since the policy last forgot it.
#[derive(Debug, Clone, Copy, Default)]
pub struct History {
    pub requests: u64,
    pub first_at: Time,
    pub last_at: Time,
    /// How many GOPs were played.
    pub plays: u64,
    /// The requests of viewers who came from another rendition.
    pub switches: u64,
}

impl History {
    pub fn count_request(&mut self, now: Time) {
        if self.requests == 0 {
            self.first_at = now;
        }
        (self.requests, self.last_at) = (self.requests + 1, now);
    }

    /// Never zero, so that a value can be divided by it.
    pub fn idle_s(&self, now: Time) -> f64 {
        now.seconds_since(self.last_at).max(1e-6)
    }
}

/// What a rule notes about a title.
#[derive(Debug, Clone, Copy, Default)]
pub struct Notes {
    /// The title's value just before its last request.
    pub bid: f64,
    /// How many more segments its present viewers may ask to keep.
    pub turns: u32,
    /// The length of its segments, or 0 while it has none of its own.
    pub segment_gops: u32,
}

#[derive(Debug)]
pub struct Title {
    pub rendition: Arc<Rendition>,
    pub size: Bytes,
    pub history: History,
    pub notes: Notes,
    pub(super) playing_until: Time,
    /// How many GOPs count as its prefix.
    pub(super) prefix: u32,
    pub(super) grant: u32,
    /// Room after the prefix that was granted to a viewer, who has not filled it yet.
    pub(super) promised: Bytes,
    held: BTreeMap<u32, Slot>,
    kept_bytes: Bytes,
}

impl Title {
    pub fn grant(&self) -> u32 {
        self.grant
    }

    pub fn kept_bytes(&self) -> Bytes {
        self.kept_bytes
    }

    pub fn last_kept(&self) -> Option<u32> {
        Some(*self.held.range(..self.grant).next_back()?.0)
    }

    pub fn last_kept_after_prefix(&self) -> Option<u32> {
        self.last_kept().filter(|&gop| gop >= self.prefix)
    }
}

impl Keyed for Title {
    fn key(&self) -> u64 {
        self.rendition.content.0
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Entry {
    size: Bytes,
    is_surplus: bool,
    /// Its title and GOP number. `None` if it is *loose*: it belongs to no title.
    place: Option<(TitleId, u32)>,
    used_at: Time,
}

/// Which titles to choose from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Among {
    All,
    WithSuffix,
}

/// Titles that are not playing go first, then the lower tier, then the lower value.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    is_playing: bool,
    tier: u8,
    value_bits: u64,
}

#[derive(Debug)]
pub struct TitleTable {
    pub config: Config,
    pub now: Time,
    pub(super) titles: Table<Title, 16>,
    /// By [`Among`].
    pub(super) rings: [Ring; 2],
    entries: Vec<Entry>,
    loose: Queue,
    surplus: Queue,
    surplus_bytes: Bytes,
    prefix_bytes: Bytes,
    /// The bytes after the prefixes that are held or promised.
    suffix_bytes: Bytes,
}

impl TitleTable {
    pub fn new(config: Config, now: Time) -> Self {
        Self {
            config,
            now,
            titles: Table::default(),
            rings: Default::default(),
            entries: Vec::new(),
            loose: Queue::default(),
            surplus: Queue::default(),
            surplus_bytes: 0,
            prefix_bytes: 0,
            suffix_bytes: 0,
        }
    }

    pub fn surplus(&self) -> &Queue {
        &self.surplus
    }

    pub fn surplus_bytes(&self) -> Bytes {
        self.surplus_bytes
    }

    pub fn prefix_bytes(&self) -> Bytes {
        self.prefix_bytes
    }

    pub fn suffix_bytes(&self) -> Bytes {
        self.suffix_bytes
    }

    pub fn title_of(&mut self, rendition: &Arc<Rendition>) -> TitleId {
        let known = self.titles.slot(rendition.content.0);
        known.unwrap_or_else(|| {
            self.titles.insert(Title {
                rendition: Arc::clone(rendition),
                size: rendition.bytes(rendition.gops()),
                history: History::default(),
                notes: Notes::default(),
                playing_until: self.now,
                prefix: self.prefix_for(rendition),
                grant: 0,
                promised: 0,
                held: BTreeMap::new(),
                kept_bytes: 0,
            })
        })
    }

    /// The length of its prefix under the current settings.
    pub fn prefix_for(&self, rendition: &Rendition) -> u32 {
        self.config.prefix_gops.min(rendition.gop_count())
    }

    pub fn may_keep(&self, object: &Object) -> bool {
        gop_of(object).is_none_or(|gop| {
            let title = self.titles.get(gop.rendition.content.0);
            title.is_some_and(|title| gop.index < title.grant)
        })
    }

    pub fn is_playing(&self, title: TitleId) -> bool {
        self[title].playing_until > self.now
    }

    pub fn keep_playing(&mut self, title: TitleId, gop: u32) {
        let until = self.now + self[title].rendition.duration_of(gop) + LINGER;
        self[title].playing_until = self[title].playing_until.max(until);
    }

    pub fn set_grant(&mut self, title: TitleId, grant: u32) {
        let before = mem::replace(&mut self[title].grant, grant);
        let changed = self[title].held.range(before.min(grant)..before.max(grant));
        // The last GOPs are evicted first, so that what remains of a title is always its beginning.
        for slot in changed.rev().map(|(_, &slot)| slot).collect::<Vec<_>>() {
            self.restate(slot, grant < before);
        }
        if grant < before {
            self.promise(title, 0);
        }
    }

    /// Reserves the room that the title's grant still needs after its prefix.
    pub fn promise(&mut self, title: TitleId, bytes: Bytes) {
        self.suffix_bytes =
            self.suffix_bytes - mem::replace(&mut self[title].promised, bytes) + bytes;
        if bytes > 0 {
            self.rings[Among::WithSuffix as usize].join(title);
        }
    }

    /// What is held of some GOPs of a title.
    pub fn held_bytes(&self, title: TitleId, gops: Range<u32>) -> Bytes {
        self[title]
            .held
            .range(gops)
            .map(|(_, &slot)| self.entries[slot as usize].size)
            .sum()
    }

    /// The weakest in a sample of the titles that keep something, with its value.
    /// `appraise` gives a title's tier and its value, which is not negative.
    pub fn weakest(
        &mut self,
        among: Among,
        appraise: impl Fn(&Title) -> (u8, f64),
    ) -> Option<(TitleId, f64)> {
        let rank = |title: TitleId| {
            let title = &mut self.titles[title];
            let is_playing = title.playing_until > self.now;
            if !is_playing {
                self.suffix_bytes -= mem::take(&mut title.promised);
            }
            let last_kept = match among {
                Among::All => title.last_kept(),
                Among::WithSuffix => title.last_kept_after_prefix(),
            };
            let (tier, value) = match last_kept {
                Some(_) => appraise(title),
                // It stays in the ring until its promise has run out.
                None if among == Among::WithSuffix && title.promised > 0 => {
                    (u8::MAX, f64::INFINITY)
                }
                None => return None,
            };
            Some(Rank {
                is_playing,
                tier,
                value_bits: value.to_bits(),
            })
        };
        let (rank, title) = self.rings[among as usize].least(self.config.sample, rank)?;
        (rank.tier < u8::MAX).then(|| (title, f64::from_bits(rank.value_bits)))
    }

    /// The last use of the least recently used object that belongs to no title.
    pub fn stalest_loose(&self) -> Option<Time> {
        Some(self.entries[self.loose.front()? as usize].used_at)
    }

    pub fn give_up_stalest_loose(&mut self) {
        if let Some(slot) = self.loose.front() {
            self.restate(slot, true);
        }
    }

    pub fn insert(&mut self, slot: Slot, object: &Object, size: Bytes, hint: InsertHint) {
        let place = gop_of(object).map(|gop| (self.title_of(&gop.rendition), gop.index));
        let (age, is_given_up) = match hint {
            InsertHint::Hot => (0, false),
            InsertHint::Cold => (0, true),
            InsertHint::Restored(mark) => (mark >> 1, mark & 1 == 1),
        };
        let is_surplus = place.map_or(is_given_up, |(title, gop)| gop >= self[title].grant);
        if let Some((title, gop)) = place {
            self[title].held.insert(gop, slot);
            if hint == InsertHint::Hot && !is_surplus && gop >= self[title].prefix {
                self.promise(title, self[title].promised.saturating_sub(size));
            }
        }
        *grown_to(&mut self.entries, slot) = Entry {
            size,
            is_surplus,
            place,
            used_at: state_codec::time(self.now, age),
        };
        self.enter(slot);
    }

    pub fn touch(&mut self, slot: Slot) {
        let entry = &mut self.entries[slot as usize];
        if entry.place.is_none() {
            entry.used_at = self.now;
            self.restate(slot, false);
        }
    }

    pub fn remove(&mut self, slot: Slot) {
        self.leave(slot);
        if let Some((title, gop)) = self.entries[slot as usize].place {
            self[title].held.remove(&gop);
        }
    }

    pub fn slot_state(&self, slot: Slot) -> SlotState {
        let Entry {
            is_surplus,
            place,
            used_at,
            ..
        } = self.entries[slot as usize];
        let age = if place.is_none() {
            state_codec::age(self.now, used_at)
        } else {
            0
        };
        SlotState {
            order: match place {
                _ if is_surplus => self.surplus.position(slot) - (1 << 61),
                None => self.loose.position(slot),
                Some((_, gop)) => u64::MAX - u64::from(gop),
            },
            mark: age << 1 | u64::from(is_surplus),
        }
    }

    /// A title that `popularity` has forgotten loses its grant, and goes once it holds nothing.
    pub fn forget_faded(&mut self, popularity: &Popularity, page: usize) -> Paging {
        let Some(titles) = self.titles.page(page) else {
            return Paging::Done;
        };
        let faded = titles.filter(|(_, title)| !popularity.knows(&title.rendition));
        for title in faded.map(|(id, _)| id).collect::<Vec<_>>() {
            self.forget(title);
            self.rings.iter_mut().for_each(|ring| ring.leave(title));
            if self[title].held.is_empty() {
                self.titles.remove(title);
            }
        }
        Paging::More
    }

    /// Makes all that is held of a title surplus, and clears its history.
    pub fn forget(&mut self, title: TitleId) {
        self.set_grant(title, 0);
        self.promise(title, 0);
        self[title].prefix = self.prefix_for(&self[title].rendition);
        (self[title].history, self[title].notes) = Default::default();
    }

    fn restate(&mut self, slot: Slot, is_surplus: bool) {
        self.leave(slot);
        self.entries[slot as usize].is_surplus = is_surplus;
        self.enter(slot);
    }

    fn enter(&mut self, slot: Slot) {
        let Entry {
            size,
            is_surplus,
            place,
            ..
        } = self.entries[slot as usize];
        match place {
            _ if is_surplus => {
                self.surplus.push_back(slot);
                self.surplus_bytes += size;
            }
            None => self.loose.push_back(slot),
            Some((title, gop)) => {
                self[title].kept_bytes += size;
                self.rings[Among::All as usize].join(title);
                if gop < self[title].prefix {
                    self.prefix_bytes += size;
                } else {
                    self.suffix_bytes += size;
                    self.rings[Among::WithSuffix as usize].join(title);
                }
            }
        }
    }

    fn leave(&mut self, slot: Slot) {
        let Entry {
            size,
            is_surplus,
            place,
            ..
        } = self.entries[slot as usize];
        match place {
            _ if is_surplus => {
                self.surplus.remove(slot);
                self.surplus_bytes -= size;
            }
            None => self.loose.remove(slot),
            Some((title, gop)) => {
                self[title].kept_bytes -= size;
                if gop < self[title].prefix {
                    self.prefix_bytes -= size;
                } else {
                    self.suffix_bytes -= size;
                }
            }
        }
    }
}

fn gop_of(object: &Object) -> Option<&Part> {
    object
        .part()
        .filter(|part| part.is_gop() && !part.rendition.live)
}

impl Index<TitleId> for TitleTable {
    type Output = Title;

    fn index(&self, title: TitleId) -> &Title {
        &self.titles[title]
    }
}

impl IndexMut<TitleId> for TitleTable {
    fn index_mut(&mut self, title: TitleId) -> &mut Title {
        &mut self.titles[title]
    }
}
