//! An edge's access log as a workload.
//!
//! The files are read once, and their requests go to a temporary file in the order of their times.
//! A sample of the viewers shows how segments are named. One pass then names every request and
//! builds the catalogue, and another marks the starts. So memory goes by the catalogue, and by the
//! viewers who play at one time.

mod entry;
mod format;
mod input;
mod intake;
mod layout;
mod listed;
mod media;
mod movement;
mod naming;
mod pace;
mod pipeline;
mod series;
mod sorter;
mod starts;
mod summary;
mod survey;
#[cfg(test)]
mod tests;
mod videos;

use std::{cell::Cell, path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, bail};

use self::{entry::Skip, intake::Intake, listed::Listed, naming::Naming, survey::Survey};
pub use self::{format::Template, input::STANDARD_INPUT, summary::Summary};
use super::recording::Recording;
use crate::model::{Catalog, Map, MediaKind, VideoSpec};

/// The shares of the work that are done after reading the files, and after naming the requests.
const READ: f64 = 0.5;
const NAMED: f64 = 0.85;

/// What the user says about a log.
#[derive(Default)]
pub struct Options {
    pub format: Option<Template>,
    pub gop_duration: Option<Duration>,
    pub manifests: Vec<VideoSpec>,
    /// Replay it even if the reading is implausible.
    pub is_forced: bool,
}

pub struct AccessLog {
    pub catalog: Catalog,
    pub recording: Recording,
    pub summary: Summary,
    /// What the user would call each video, by its id.
    pub titles: Map<String, String>,
}

impl AccessLog {
    /// `progress` is told the share of the work that is done, now and then.
    pub fn read(
        paths: &[PathBuf],
        options: Options,
        progress: &dyn Fn(f64),
    ) -> anyhow::Result<Self> {
        let files = input::list_files(paths)?;
        let all_bytes: u64 = files
            .iter()
            .filter_map(|path| Some(path.metadata().ok()?.len()))
            .sum();
        let (mut intake, bytes_read) = (Intake::default(), Cell::new(0));
        let report = || {
            progress(READ * bytes_read.get() as f64 / all_bytes.max(bytes_read.get()).max(1) as f64)
        };
        for path in &files {
            let name = path.display().to_string();
            let file = input::open(path, &bytes_read).map_err(anyhow::Error::from);
            (file.and_then(|file| intake.read(&name, file, options.format.as_ref(), &report)))
                .with_context(|| format!("cannot read {name}"))?;
        }
        Self::infer(intake, options, progress)
    }

    #[cfg(any(test, fuzzing))]
    pub fn parse(files: &[&[u8]], options: Options) -> anyhow::Result<Self> {
        let mut intake = Intake::default();
        for (number, file) in files.iter().enumerate() {
            intake.read(
                &format!("log{number}"),
                *file,
                options.format.as_ref(),
                &|| {},
            )?;
        }
        Self::infer(intake, options, &|_| {})
    }

    fn infer(intake: Intake, options: Options, progress: &dyn Fn(f64)) -> anyhow::Result<Self> {
        let Intake {
            sorter,
            sample,
            mut skipped,
            formats,
            files,
            lines,
            entries,
            foreign_files,
            ..
        } = intake;
        if files == 0 {
            return Err(nothing_understood(&foreign_files, options.format.is_some()));
        }
        let sample = sample.into_entries();
        let naming = Naming::learn(&sample);
        let has_sessions_in_paths = naming.found_sessions();
        let mut survey = Survey::new(Listed::new(options.manifests, &sample)?);
        drop(sample);

        let share = |done: u64| done as f64 / entries.max(1) as f64;
        let mut done = 0u64;
        let name_all = |take: &mut dyn FnMut(_) -> _| {
            sorter.for_each(|entry| {
                done += 1;
                if done.is_multiple_of(4096) {
                    progress(READ + (NAMED - READ) * share(done));
                }
                take((naming.name(&entry), entry))
            })
        };
        pipeline::run(name_all, |(name, entry)| {
            survey.note(entry, name, &mut skipped)
        })?;
        let index = survey.finish(options.gop_duration, &mut skipped)?;
        let (recording, counts) = starts::mark(&index, &|done| {
            progress(NAMED + (1.0 - NAMED) * share(done))
        })?;

        let renditions = || {
            index
                .catalog
                .videos_after("")
                .flat_map(|video| &video.renditions)
        };
        let summary = Summary {
            formats,
            files,
            lines,
            foreign_files,
            began: recording.began.unwrap_or_default(),
            span: recording.span,
            counts,
            videos: index.catalog.video_count(),
            renditions: renditions().count(),
            sounds: renditions()
                .filter(|it| it.kind != MediaKind::Video)
                .count(),
            example: index.titles.get("log/0").cloned().unwrap_or_default(),
            segment_length: index.segment_length,
            has_sessions_in_paths,
            has_slices: index.has_slices,
            skipped,
        };
        if summary.counts.starts == 0 {
            return Err(nothing_to_replay(&summary));
        }
        if let Some(objection) = summary.objection().filter(|_| !options.is_forced) {
            bail!(
                "{objection}. The log was read as {}. --force replays it all the same",
                summary.formats.join("; ")
            );
        }
        Ok(Self {
            catalog: index.catalog,
            recording,
            summary,
            titles: index.titles,
        })
    }
}

fn nothing_understood(first_lines: &[String], is_format_given: bool) -> anyhow::Error {
    match first_lines.first() {
        None => anyhow!("the log is empty"),
        Some(line) if is_format_given => anyhow!("no line fits --log-format; the first is {line}"),
        Some(line) => anyhow!(
            "no line is of a known format with a time, a URL and a size; give its nginx log_format with \
             --log-format. The first is {line}"
        ),
    }
}

fn nothing_to_replay(summary: &Summary) -> anyhow::Error {
    let [whole, unordered] =
        [Skip::WholeFile, Skip::Unordered].map(|reason| summary.skipped.get(reason));
    if unordered.lines > 0 {
        return anyhow!(summary::unordered_advice(&unordered.sample));
    } else if whole.lines > 0 {
        return anyhow!(summary::whole_file_advice(&whole.sample));
    }
    let facts = summary
        .facts()
        .into_iter()
        .filter(|(label, _)| ["format", "skipped"].contains(label));
    let facts: Vec<_> = facts
        .map(|(label, fact)| format!("\n  {label}: {fact}"))
        .collect();
    anyhow!(
        "the log has no request for a segment of a video{}",
        facts.concat()
    )
}
