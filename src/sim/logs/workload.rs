//! A workload: `catalog.csv` and `plays.csv` in one folder, or an access log.
//! `docs/replay.md` has the format.

use std::{borrow::Cow, collections::BTreeMap, fs, path::Path, time::Duration};

use anyhow::{Context, bail, ensure};
use hashlink::LinkedHashMap;
use unicode_normalization::UnicodeNormalization;

pub use super::play::{MAX_GOPS, Play, Request, Run, video_spec};
use super::{
    access_log::AccessLog,
    requests::Requests,
    table::{Row, Table},
};
use crate::{
    engine::Session,
    model::{Bytes, Catalog, GopSpec, Map, MediaKind, Time, Video, check_id, limits},
};

const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];
/// The id of the rendition that [`Workload::with_sound`] adds.
const SOUND: &str = "added-sound";

pub struct Workload {
    pub catalog: Catalog,
    pub catalog_bytes: Bytes,
    source: Source,
}

enum Source {
    /// By time, then by line.
    Plays(Vec<Play>),
    Log(AccessLog),
}

impl Workload {
    /// `plays` are in the order of their times.
    pub fn new(catalog: Catalog, plays: Vec<Play>) -> Self {
        Self::with_source(catalog, Source::Plays(plays))
    }

    fn with_source(catalog: Catalog, source: Source) -> Self {
        let renditions = catalog.videos_after("").flat_map(|video| &video.renditions);
        let catalog_bytes = renditions
            .map(|rendition| rendition.bytes(rendition.gops()))
            .fold(0, Bytes::saturating_add);
        Self {
            catalog,
            catalog_bytes,
            source,
        }
    }

    /// A log does not say how long its segments play, so each is taken to last `gop_duration`.
    pub fn from_log(path: &Path, gop_duration: Duration) -> anyhow::Result<Self> {
        let (log, catalog) = AccessLog::open(path, gop_duration)?;
        Ok(Self::with_source(catalog, Source::Log(log)))
    }

    pub fn load(folder: &Path) -> anyhow::Result<Self> {
        let read = |name| {
            let path = folder.join(name);
            fs::read(&path).with_context(|| format!("cannot read {}", path.display()))
        };
        Self::parse(&read("catalog.csv")?, &read("plays.csv")?)
    }

    pub fn parse(catalog_csv: &[u8], plays_csv: &[u8]) -> anyhow::Result<Self> {
        let catalog = read_catalog(catalog_csv)?;
        let plays = read_plays(plays_csv, &catalog)?;
        Ok(Self::new(catalog, plays))
    }

    /// Gives each video a sound track of its own, cut where its first rendition is.
    pub fn with_sound(mut self, rate_bps: u64) -> anyhow::Result<Self> {
        let specs: Vec<_> = self.catalog.videos_after("").map(Video::to_spec).collect();
        for mut spec in specs {
            let run = |gop: &GopSpec| Run {
                count: 1,
                duration: gop.duration,
                size: ((gop.duration.as_secs_f64() * rate_bps as f64 / 8.0) as Bytes).max(1),
            };
            let runs = spec.renditions[0].gops.iter().map(run).collect();
            let mut sound = video_spec(spec.id.clone(), [(SOUND.into(), runs)]).renditions;
            sound[0].kind = MediaKind::Audio;
            spec.renditions.append(&mut sound);
            let video = Video::new(&spec).with_context(|| format!("the sound of {:?}", spec.id))?;
            self.catalog.put(video)?;
        }
        Ok(Self::with_source(self.catalog, self.source))
    }

    pub fn has_layers(&self) -> bool {
        let mut renditions = self
            .catalog
            .videos_after("")
            .flat_map(|video| &video.renditions);
        renditions.any(|rendition| rendition.depends_on.is_some())
    }

    /// In the order of their times. In a log, a play is a viewer's GOPs in a row.
    pub fn plays(&self) -> anyhow::Result<Cow<'_, [Play]>> {
        if let Source::Plays(plays) = &self.source {
            return Ok(plays.into());
        }
        let (mut plays, mut latest) = (Vec::<Play>::new(), Map::<_, usize>::default());
        self.for_each_request(&mut |Request {
                                        time, gop, session, ..
                                    }| {
            let index = latest
                .entry((session.0, gop.rendition.content))
                .or_insert(plays.len());
            match plays
                .get_mut(*index)
                .filter(|play| play.gops.end == gop.index)
            {
                Some(play) => play.gops.end += 1,
                None => {
                    *index = plays.len();
                    plays.push(Play {
                        time,
                        line: *index,
                        session,
                        gops: gop.index..gop.index + 1,
                        rendition: gop.rendition,
                    });
                }
            }
            Ok(())
        })?;
        Ok(plays.into())
    }

    pub fn request_count(&self) -> u64 {
        match &self.source {
            Source::Plays(plays) => plays.iter().map(|play| play.gops.len() as u64).sum(),
            Source::Log(log) => log.requests,
        }
    }

    /// What was left out of a log.
    pub fn remark(&self) -> Option<String> {
        match &self.source {
            Source::Plays(_) => None,
            Source::Log(log) => Some(log.describe_skipped()),
        }
    }

    pub fn for_each_request(
        &self,
        take: &mut dyn FnMut(Request) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        match &self.source {
            Source::Plays(plays) => Requests::new(plays).try_for_each(take),
            Source::Log(log) => log.for_each_request(take),
        }
    }
}

/// What the rows of one rendition say.
#[derive(Default)]
struct Rows {
    runs: Vec<Run>,
    depends_on: Option<String>,
    revenue: Option<f64>,
}

/// By id.
type Renditions = LinkedHashMap<String, Rows>;

fn read_catalog(csv: &[u8]) -> anyhow::Result<Catalog> {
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

fn read_plays(csv: &[u8], catalog: &Catalog) -> anyhow::Result<Vec<Play>> {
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
