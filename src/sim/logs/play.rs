//! What every kind of workload is made of: plays, and the GOP requests that they lead to.

use std::{ops::Range, sync::Arc, time::Duration};

use crate::{
    engine::Session,
    model::{Bytes, GopSpec, Key, Part, Rendition, RenditionSpec, Size, Time, VideoSpec},
};

/// A short file can ask for any number of GOPs. This many take a few gigabytes.
pub const MAX_GOPS: u64 = 50_000_000;

/// A viewer asks for a GOP. The first request is at time zero.
pub struct Request {
    pub time: Time,
    pub gop: Part,
    pub session: Session,
    pub is_start: bool,
}

/// One unbroken stretch of watching.
#[derive(Clone)]
pub struct Play {
    pub time: Time,
    pub line: usize,
    pub session: Session,
    pub rendition: Arc<Rendition>,
    /// Never empty.
    pub gops: Range<u32>,
}

impl Play {
    pub fn duration(&self) -> Duration {
        self.rendition.start_of(self.gops.end) - self.rendition.start_of(self.gops.start)
    }
}

/// A rendition with no name is called "main".
pub fn video_spec(
    id: String,
    renditions: impl IntoIterator<Item = (String, Vec<Run>)>,
) -> VideoSpec {
    let rendition = |(name, runs): (String, Vec<Run>)| {
        let folder = if name.is_empty() {
            format!("/{id}")
        } else {
            format!("/{id}/{name}")
        };
        let each_gop = runs.iter().flat_map(|run| (0..run.count).map(move |_| run));
        let gops = each_gop.enumerate().map(|(index, run)| GopSpec {
            key: Key::new(format!("{folder}/{index}")),
            duration: run.duration,
            size: Size::Exact(run.size),
            is_continuation: false,
        });
        RenditionSpec {
            gops: gops.collect(),
            id: if name.is_empty() { "main".into() } else { name },
            ..RenditionSpec::default()
        }
    };
    VideoSpec {
        renditions: renditions.into_iter().map(rendition).collect(),
        id,
        ..VideoSpec::default()
    }
}

/// GOPs in a row that have one length and size.
pub struct Run {
    pub count: u64,
    pub duration: Duration,
    pub size: Bytes,
}
