//! The demo's catalogue, and where its viewers like to start.

use std::{ops::Range, time::Duration};

use fastrand::Rng;

use crate::{
    model::{Bytes, GopSpec, Key, RenditionSpec, Size, VideoSpec},
    sim::logs::skewed,
};

const NAMES: [&str; 12] = [
    "cup-final",
    "keynote",
    "rocket-launch",
    "concert",
    "lecture-1",
    "debate",
    "cooking-show",
    "lecture-2",
    "nature-film",
    "marathon",
    "town-hall",
    "chess-match",
];
const GOP_DURATION: Duration = Duration::from_secs(2);
const HIGHLIGHTS: usize = 8;

pub struct Titles(Vec<Title>);

struct Title {
    video: VideoSpec,
    /// The GOPs of the scenes that viewers seek to.
    highlights: Vec<usize>,
}

/// What one viewer wants to see.
pub struct Wish<'a> {
    pub video: &'a VideoSpec,
    pub gops: Range<usize>,
}

impl Titles {
    pub fn generate() -> Self {
        let mut random = Rng::with_seed(1);
        Self(
            NAMES
                .iter()
                .map(|name| Title::generate(name, &mut random))
                .collect(),
        )
    }

    pub fn videos(&self) -> impl Iterator<Item = &VideoSpec> {
        self.0.iter().map(|title| &title.video)
    }

    pub fn most_popular(&self) -> &VideoSpec {
        &self.0[0].video
    }

    pub fn bytes(&self) -> Bytes {
        self.videos()
            .flat_map(gops)
            .map(|gop| gop.size.bytes())
            .sum()
    }

    pub fn wish(&self, random: &mut Rng) -> Wish<'_> {
        let title = &self.0[skewed(self.0.len(), random)];
        let count = gops(&title.video).len();
        let first = match random.u8(..10) {
            0..2 => 0,
            2..8 => title.highlights[skewed(HIGHLIGHTS, random)] + random.usize(..10),
            _ => random.usize(..count),
        };
        let gops = first..count.min(first + random.usize(2..20));
        Wish {
            video: &title.video,
            gops,
        }
    }
}

impl Title {
    fn generate(name: &str, random: &mut Rng) -> Self {
        let count = random.usize(900..2400);
        let gop = |index| GopSpec {
            key: Key::new(format!("/{name}/720p/{index}.m4s")),
            duration: GOP_DURATION,
            size: Size::Exact(random.u64(500_000..1_000_000)),
            is_continuation: false,
        };
        let rendition = RenditionSpec {
            id: "720p".into(),
            gops: (0..count).map(gop).collect(),
            ..RenditionSpec::default()
        };
        Self {
            video: VideoSpec {
                id: name.into(),
                renditions: vec![rendition],
                ..VideoSpec::default()
            },
            highlights: (0..HIGHLIGHTS)
                .map(|_| random.usize(..count - 10))
                .collect(),
        }
    }
}

pub fn gops(video: &VideoSpec) -> &[GopSpec] {
    &video.renditions[0].gops
}

pub fn position_of(gop: usize) -> Duration {
    GOP_DURATION * gop as u32
}

pub fn gop_at(position: Duration) -> usize {
    position.div_duration_f64(GOP_DURATION) as usize
}
