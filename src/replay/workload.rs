//! A workload: `catalog.csv` and `plays.csv` in one folder. `docs/replay.md` has the format.

use std::{collections::BTreeMap, fs, ops::Range, path::Path, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use unicode_normalization::UnicodeNormalization;

use super::table::{Row, Table};
use crate::{
    engine::Session,
    model::{
        Bytes, Catalog, GopSpec, Key, Rendition, RenditionSpec, Size, Time, Video, VideoSpec,
        check_id, limits,
    },
};

/// A short file can ask for any number of GOPs. This many take a few gigabytes.
const MAX_GOPS: u64 = 50_000_000;
const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

pub struct Workload {
    pub catalog: Catalog,
    pub catalog_bytes: Bytes,
    /// By time, then by line. The first is at time zero.
    pub plays: Vec<Play>,
}

/// One unbroken stretch of watching.
pub struct Play {
    pub time: Time,
    pub line: usize,
    pub session: Session,
    pub rendition: Arc<Rendition>,
    /// Never empty.
    pub gops: Range<u32>,
}

/// GOPs in a row that have one length and size.
struct Run {
    count: u64,
    duration: Duration,
    size: Bytes,
}

impl Workload {
    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let read = |name| {
            let path = folder.join(name);
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        Self::parse(&read("catalog.csv")?, &read("plays.csv")?)
    }

    pub fn parse(catalog_csv: &[u8], plays_csv: &[u8]) -> anyhow::Result<Self> {
        let (catalog, catalog_bytes) = read_catalog(catalog_csv)?;
        let plays = read_plays(plays_csv, &catalog)?;
        Ok(Self {
            catalog,
            catalog_bytes,
            plays,
        })
    }

    pub fn request_count(&self) -> u64 {
        self.plays.iter().map(|play| play.gops.len() as u64).sum()
    }
}

fn read_catalog(csv: &[u8]) -> anyhow::Result<(Catalog, Bytes)> {
    let table = Table::parse(
        "catalog.csv",
        csv,
        &["video", "gops", "duration_s", "bytes"],
    )?;
    let mut videos: BTreeMap<String, (u64, Vec<Run>)> = BTreeMap::new();
    let (mut all_gops, mut all_bytes) = (0, 0);
    table.for_each_row(|row| {
        let id = video_id(row);
        check_id("video", &id)?;
        let run = Run {
            count: row.whole_number("gops", limits::GOPS_PER_VIDEO as u64)?,
            duration: row.seconds("duration_s")?,
            size: row.whole_number("bytes", limits::OBJECT_BYTES)?,
        };
        let is_playable = !run.duration.is_zero() && run.duration <= limits::GOP_DURATION;
        ensure!(
            is_playable,
            "duration_s must be above 0 and at most 24 hours"
        );

        // A spreadsheet's last row may add up the others.
        if run.count == all_gops && TOTALS.contains(&id.to_lowercase().trim_end_matches(':')) {
            return Ok(());
        }
        let (gops, runs) = videos.entry(id.clone()).or_default();
        *gops += run.count;
        all_gops += run.count;
        all_bytes += run.count * run.size;
        ensure!(
            *gops <= limits::GOPS_PER_VIDEO as u64,
            "video {id:?} has over {} GOPs",
            limits::GOPS_PER_VIDEO
        );
        ensure!(
            all_gops <= MAX_GOPS,
            "the catalogue has over {MAX_GOPS} GOPs"
        );
        ensure!(
            all_bytes <= limits::CAPACITY_BYTES,
            "the catalogue is over 1 EiB"
        );
        runs.push(run);
        Ok(())
    })?;

    let mut catalog = Catalog::default();
    for (id, (_, runs)) in videos {
        catalog.put(Video::new(&video_spec(id, &runs))?)?;
    }
    Ok((catalog, all_bytes))
}

/// macOS spells an accented letter in two characters, and most other systems in one.
fn video_id(row: &Row<'_>) -> String {
    row.text("video").nfc().collect()
}

fn video_spec(id: String, runs: &[Run]) -> VideoSpec {
    let each_gop = runs.iter().flat_map(|run| (0..run.count).map(move |_| run));
    let gops = each_gop.enumerate().map(|(index, run)| GopSpec {
        key: Key::new(format!("/{id}/{index}")),
        duration: run.duration,
        size: Size::Exact(run.size),
    });
    let rendition = RenditionSpec {
        id: "main".into(),
        gops: gops.collect(),
        ..RenditionSpec::default()
    };
    VideoSpec {
        id,
        renditions: vec![rendition],
        ..VideoSpec::default()
    }
}

fn read_plays(csv: &[u8], catalog: &Catalog) -> anyhow::Result<Vec<Play>> {
    let columns = ["time_s", "session", "video", "start_s", "watched_s"];
    let table = Table::parse("plays.csv", csv, &columns)?;
    let mut plays = Vec::new();
    table.for_each_row(|row| {
        plays.push(play(row, catalog)?);
        Ok(())
    })?;

    plays.sort_by_key(|play| play.time);
    // Dates and seconds then give the same run, with the same replan times.
    let first = plays.first().map_or(Time::ZERO, |play| play.time);
    for play in &mut plays {
        play.time = Time::ZERO + play.time.since(first);
    }
    Ok(plays)
}

fn play(row: &Row<'_>, catalog: &Catalog) -> anyhow::Result<Play> {
    let id = video_id(row);
    let Some(video) = catalog.video(&id) else {
        bail!("video {id:?} is not in catalog.csv");
    };
    let rendition = Arc::clone(&video.renditions[0]);
    let gop_at = |position| {
        rendition
            .gop_at(position)
            .unwrap_or(rendition.gop_count() - 1)
    };
    let (start, watched) = (row.seconds("start_s")?, row.seconds("watched_s")?);
    let last_moment = start + watched.saturating_sub(Duration::from_micros(1));
    Ok(Play {
        time: row.time("time_s")?,
        line: row.line,
        session: Session::named(row.text("session")),
        gops: gop_at(start)..gop_at(last_moment) + 1,
        rendition,
    })
}
