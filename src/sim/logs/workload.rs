//! What a replay plays: a catalogue, and the requests of an access log or of a list of plays.

use std::{borrow::Cow, fs, path::Path, time::Duration};

use anyhow::Context;

pub use super::play::{Play, Request, Run, video_spec};
use super::{
    access_log::{AccessLog, Summary},
    folder::{read_catalog, read_plays},
    recording::Recording,
    requests::Requests,
};
use crate::model::{Bytes, Catalog, GopSpec, Map, MediaKind, Set, Time, Video};

/// The id of the rendition that [`Workload::with_sound`] adds.
const SOUND: &str = "added-sound";

pub struct Workload {
    pub catalog: Catalog,
    pub catalog_bytes: Bytes,
    /// From the first request to the last. A sample has the span of the whole.
    pub span: Duration,
    /// What was understood, if it is an access log.
    pub summary: Option<Summary>,
    titles: Map<String, String>,
    source: Source,
}

enum Source {
    /// By time, then by line.
    Plays(Vec<Play>),
    Log(Recording),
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
        let span = match &source {
            Source::Plays(plays) => {
                let ends = plays.iter().map(|play| play.time + play.duration());
                ends.max().unwrap_or_default().since(Time::ZERO)
            }
            Source::Log(log) => log.span,
        };
        Self {
            catalog,
            catalog_bytes,
            span,
            summary: None,
            titles: Map::default(),
            source,
        }
    }

    pub fn of_log(log: AccessLog) -> Self {
        Self {
            summary: Some(log.summary),
            titles: log.titles,
            ..Self::with_source(log.catalog, Source::Log(log.recording))
        }
    }

    /// Only these videos, and the requests for them.
    pub fn only(&self, videos: &Set<&str>) -> anyhow::Result<Self> {
        let mut catalog = Catalog::default();
        catalog.put_all(Vec::from_iter(
            self.catalog
                .videos_after("")
                .filter(|it| videos.contains(&*it.id))
                .cloned(),
        ))?;
        // It keeps the time of the whole log's first request, so that their hours line up.
        let mut recording = Recording::default();
        recording.began = Some(Time::ZERO);
        self.for_each_request(
            &mut |request| match videos.contains(&*request.gop.rendition.video) {
                true => recording.push(&request),
                false => Ok(()),
            },
        )?;
        recording.finish()?;
        Ok(Self {
            span: self.span,
            ..Self::with_source(catalog, Source::Log(recording))
        })
    }

    /// What the user would call a video.
    pub fn title<'a>(&'a self, video: &'a str) -> &'a str {
        self.titles.get(video).map_or(video, String::as_str)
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
        Ok(Self {
            summary: self.summary,
            titles: self.titles,
            ..Self::with_source(self.catalog, self.source)
        })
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
            // A simulated player fetches its own sound.
            if gop.rendition.kind != MediaKind::Video {
                return Ok(());
            }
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
