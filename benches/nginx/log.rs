//! A workload folder, as sessions of plays.

use std::{collections::BTreeMap, ops::Range, path::Path, sync::OnceLock};

use cuepoint::internals::sample_files;

/// Sizes are divided by this, and so is the origin's rate. Times are left as they are.
pub const SHRINK: u64 = 100;

pub struct Video {
    /// All its GOPs are taken to be as long as its first.
    pub gop_s: f64,
    pub sizes: Vec<u64>,
    file: OnceLock<Vec<u8>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Packaging {
    Hls,
    Mp4,
}

impl Video {
    /// The video as an MP4 file, with its index first and a keyframe for each GOP.
    pub fn file(&self) -> &[u8] {
        let sizes = || Vec::from_iter(self.sizes.iter().map(|&size| size as u32));
        (self.file).get_or_init(|| sample_files::mp4(&sizes(), (self.gop_s * 1e3) as u32))
    }

    pub fn place_in_file(&self, gop: usize) -> Range<u64> {
        let offset = self.file().len() as u64 - self.sizes[gop..].iter().sum::<u64>();
        offset..offset + self.sizes[gop]
    }
}

/// One viewer's plays of one video, each from its first GOP up to its end.
pub struct Session {
    pub video: String,
    pub plays: Vec<Range<usize>>,
}

pub struct Log {
    pub videos: BTreeMap<String, Video>,
    /// In the order of their first plays.
    pub sessions: Vec<Session>,
}

fn rows(path: &Path) -> impl Iterator<Item = csv::StringRecord> + use<> {
    let reader = csv::Reader::from_path(path).unwrap();
    reader.into_records().map(Result::unwrap)
}

impl Log {
    pub fn read(folder: &Path) -> Self {
        let mut videos = BTreeMap::new();
        for row in rows(&folder.join("catalog.csv")) {
            let video = videos.entry(row[0].to_owned()).or_insert(Video {
                gop_s: row[2].parse().unwrap(),
                sizes: Vec::new(),
                file: OnceLock::new(),
            });
            let size = row[3].parse::<u64>().unwrap() / SHRINK;
            video.sizes.extend(vec![size; row[1].parse().unwrap()]);
        }
        let (mut sessions, mut places) = (Vec::new(), BTreeMap::new());
        for row in rows(&folder.join("plays.csv")) {
            let Video { gop_s, sizes, .. } = &videos[&row[2]];
            let [start_s, watched_s] = [3, 4].map(|column| row[column].parse::<f64>().unwrap());
            let first = ((start_s / gop_s) as usize).min(sizes.len() - 1);
            let end =
                (((start_s + watched_s) / gop_s).ceil() as usize).clamp(first + 1, sizes.len());
            let place = places.entry([1, 2].map(|column| row[column].to_owned()));
            let place = *place.or_insert_with(|| {
                let (video, plays) = (row[2].into(), Vec::new());
                sessions.push(Session { video, plays });
                sessions.len() - 1
            });
            sessions[place].plays.push(first..end);
        }
        Self { videos, sessions }
    }
}
