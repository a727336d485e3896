//! The two CSV files of a workload folder. `docs/replay.md` has their format.

use std::{collections::BTreeMap, time::Duration};

use anyhow::{Context, bail, ensure};
use hashlink::LinkedHashMap;
use unicode_normalization::UnicodeNormalization;

use super::{
    play::{MAX_GOPS, Play, Run, video_spec},
    table::{Row, Table},
};
use crate::{
    engine::Session,
    model::{Catalog, Time, Video, check_id, limits},
};

const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

/// What the rows of one rendition say.
#[derive(Default)]
struct Rows {
    runs: Vec<Run>,
    depends_on: Option<String>,
    revenue: Option<f64>,
}

/// By id.
type Renditions = LinkedHashMap<String, Rows>;

pub fn read_catalog(csv: &[u8]) -> anyhow::Result<Catalog> {
    let table = Table::parse(
        "catalog.csv",
        csv,
        &["video", "gops", "duration_s", "bytes"],
    )?;
    let mut videos: BTreeMap<String, (u64, Renditions)> = BTreeMap::new();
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
        let (gops, renditions) = videos.entry(id.clone()).or_default();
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
        let name = row.text("rendition");
        if !renditions.contains_key(name) {
            renditions.insert(name.into(), Rows::default());
        }
        let rows = &mut renditions[name];
        rows.runs.push(run);
        if !row.text("depends_on").is_empty() {
            rows.depends_on = Some(row.text("depends_on").into());
        }
        if !row.text("revenue").is_empty() {
            rows.revenue = Some(row.number("revenue")?);
        }
        Ok(())
    })?;

    let video = |(id, (_, renditions)): (String, (u64, Renditions))| {
        let split =
            |(name, rows): (String, Rows)| ((name, rows.runs), (rows.depends_on, rows.revenue));
        let (runs, facts): (Vec<_>, Vec<_>) = renditions.into_iter().map(split).unzip();
        let mut spec = video_spec(id.clone(), runs);
        for (rendition, facts) in spec.renditions.iter_mut().zip(facts) {
            (rendition.depends_on, rendition.revenue) = facts;
        }
        Video::new(&spec).with_context(|| format!("catalog.csv: video {id:?}"))
    };
    let mut catalog = Catalog::default();
    catalog.put_all(videos.into_iter().map(video).collect::<Result<_, _>>()?)?;
    Ok(catalog)
}

/// macOS spells an accented letter in two characters, and most other systems in one.
fn video_id(row: &Row<'_>) -> String {
    row.text("video").nfc().collect()
}

pub fn read_plays(csv: &[u8], catalog: &Catalog) -> anyhow::Result<Vec<Play>> {
    let columns = ["time_s", "session", "video", "start_s", "watched_s"];
    let table = Table::parse("plays.csv", csv, &columns)?;
    let mut plays = Vec::new();
    table.for_each_row(|row| {
        plays.push(play(row, catalog)?);
        Ok(())
    })?;

    plays.sort_by_key(|play| play.time);
    // Times count from the first play, so a file with dates and one with seconds give the same run.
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
    let name = row.text("rendition");
    let rendition = video
        .rendition(name)
        .with_context(|| format!("video {id:?} has no rendition {name:?} in catalog.csv"))?
        .clone();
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
