//! A synthetic catalogue, and an endless supply of viewers' actions for load tests.

use std::{sync::Arc, time::Duration};

use crate::model::{Bytes, GopSpec, Key, RenditionSpec, Size, VideoSpec};

pub const GOPS_PER_VIDEO: u32 = 1000;
const GOP_DURATION: Duration = Duration::from_secs(2);
const MEAN_GOP_BYTES: Bytes = 1_000_000;
const ZIPF_EXPONENT: f64 = 0.8;
const VIEWERS: usize = 5000;
/// A viewer plays up to this many GOPs before it leaves.
const LONGEST_PLAY: u32 = 60;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Gop {
    pub video: u32,
    pub index: u32,
}

impl Gop {
    /// From half the mean to one and a half times it, so that a store may need several victims.
    pub fn size(self) -> Bytes {
        let seed = u64::from(self.video) << 32 | u64::from(self.index);
        MEAN_GOP_BYTES / 2 + fastrand::Rng::with_seed(seed).u64(..MEAN_GOP_BYTES)
    }
}

pub struct Library {
    /// Names the cache, and begins every id and key, so that nothing real is touched.
    pub name: String,
    pub videos: u32,
}

impl Library {
    pub fn new(gops: u32) -> Self {
        Self {
            name: format!("bench-{:08x}", fastrand::u32(..)),
            videos: gops.div_ceil(GOPS_PER_VIDEO),
        }
    }

    pub fn gops(&self) -> u64 {
        u64::from(self.videos) * u64::from(GOPS_PER_VIDEO)
    }

    pub fn capacity(&self) -> Bytes {
        self.gops() * MEAN_GOP_BYTES / 10
    }

    pub fn id(&self, video: u32) -> String {
        format!("{}/{video}", self.name)
    }

    pub fn key(&self, Gop { video, index }: Gop) -> Key {
        Key::new(format!("/{}/{video}/720p/segment-{index}.m4s", self.name))
    }

    pub fn gop(&self, path: &str) -> Option<Gop> {
        let path = path.strip_prefix('/')?.strip_prefix(&self.name)?;
        let (video, file) = path.strip_prefix('/')?.split_once("/720p/segment-")?;
        Some(Gop {
            video: video.parse().ok()?,
            index: file.strip_suffix(".m4s")?.parse().ok()?,
        })
    }

    pub fn video(&self, video: u32) -> VideoSpec {
        let gops = (0..GOPS_PER_VIDEO).map(|index| Gop { video, index });
        let gops = gops.map(|gop| GopSpec {
            key: self.key(gop),
            duration: GOP_DURATION,
            size: Size::Exact(gop.size()),
            is_continuation: false,
        });
        VideoSpec {
            id: self.id(video),
            renditions: vec![RenditionSpec {
                id: "720p".into(),
                gops: gops.collect(),
                ..Default::default()
            }],
            ..Default::default()
        }
    }
}

pub enum Act {
    Seek { to: Gop, session: Arc<str> },
    Fetch { gop: Gop, session: Arc<str> },
}

struct Viewer {
    session: Arc<str>,
    next: Gop,
    end: u32,
}

pub struct Audience {
    rng: fastrand::Rng,
    /// For each video, the summed appeal of those up to it.
    appeal: Vec<f64>,
    seats: Vec<Option<Viewer>>,
}

impl Audience {
    pub fn new(library: &Library, seed: u64) -> Self {
        let appeal = (1..=library.videos).scan(0.0, |sum, rank| {
            *sum += f64::from(rank).powf(-ZIPF_EXPONENT);
            Some(*sum)
        });
        Self {
            rng: fastrand::Rng::with_seed(seed),
            appeal: appeal.collect(),
            seats: (0..VIEWERS).map(|_| None).collect(),
        }
    }

    pub fn act(&mut self) -> Act {
        let seat = self.rng.usize(..VIEWERS);
        match &mut self.seats[seat] {
            Some(viewer) if viewer.next.index < viewer.end => {
                let (gop, session) = (viewer.next, Arc::clone(&viewer.session));
                viewer.next.index += 1;
                Act::Fetch { gop, session }
            }
            _ => {
                let viewer = self.newcomer();
                let (to, session) = (viewer.next, Arc::clone(&viewer.session));
                self.seats[seat] = Some(viewer);
                Act::Seek { to, session }
            }
        }
    }

    /// One in four starts at the beginning, and the rest anywhere.
    fn newcomer(&mut self) -> Viewer {
        let drawn = self.rng.f64() * self.appeal.last().unwrap_or(&0.0);
        let video = self.appeal.partition_point(|&sum| sum < drawn) as u32;
        let index = match self.rng.u8(..4) {
            0 => 0,
            _ => self.rng.u32(..GOPS_PER_VIDEO),
        };
        Viewer {
            session: format!("{:032x}", self.rng.u128(..)).into(),
            next: Gop { video, index },
            end: GOPS_PER_VIDEO.min(index + self.rng.u32(1..=LONGEST_PLAY)),
        }
    }
}
