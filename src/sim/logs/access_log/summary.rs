//! What was understood of a log, and whether that can be believed.

use std::time::Duration;

use serde::{Serialize, Serializer, ser::SerializeStruct};

use super::{
    entry::{Skip, SkippedLines},
    starts::Counts,
};
use crate::{
    model::{Time, VideoSpec},
    text::{count_of, show_span, show_time},
};

const ASSUMED_SEGMENT: Duration = Duration::from_secs(4);
const ADD_THE_VIEWER: &str = "Behind a load balancer, log $http_x_forwarded_for; if the log has the viewer's address, \
    say where with --log-format";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SegmentLength {
    Given(Duration),
    FromManifests(Duration),
    Measured(Duration),
    Assumed,
}

impl SegmentLength {
    pub fn of(
        given: Option<Duration>,
        manifests: &[VideoSpec],
        measured: Option<Duration>,
    ) -> Self {
        let first_gops = manifests
            .iter()
            .filter_map(|video| video.renditions.first()?.gops.first());
        let listed = first_gops.map(|gop| gop.duration).next();
        (given.map(Self::Given).or(listed.map(Self::FromManifests)))
            .or(measured.map(Self::Measured))
            .unwrap_or(Self::Assumed)
    }

    pub fn duration(self) -> Duration {
        match self {
            Self::Given(duration) | Self::FromManifests(duration) | Self::Measured(duration) => {
                duration
            }
            Self::Assumed => ASSUMED_SEGMENT,
        }
    }

    fn describe(self) -> String {
        let source = match self {
            Self::Given(_) => "as given",
            Self::FromManifests(_) => "from the manifests",
            Self::Measured(_) => "measured from the pace of requests",
            Self::Assumed => "assumed, since no viewer played at a steady pace; set --gop-duration",
        };
        format!("{} s, {source}", self.duration().as_millis() as f64 / 1e3)
    }
}

#[derive(Debug, Clone)]
pub struct Summary {
    pub formats: Vec<String>,
    pub files: usize,
    pub lines: u64,
    pub foreign_files: Vec<String>,
    pub began: Time,
    pub span: Duration,
    pub counts: Counts,
    pub videos: usize,
    pub renditions: usize,
    pub sounds: usize,
    /// The name of one rendition.
    pub example: String,
    pub segment_length: SegmentLength,
    pub has_sessions_in_paths: bool,
    pub has_slices: bool,
    pub skipped: SkippedLines,
}

impl Summary {
    /// Each fact with its label.
    pub fn facts(&self) -> Vec<(&'static str, String)> {
        let Counts {
            viewers,
            starts,
            requests,
            ..
        } = self.counts;
        let sounds = match self.sounds {
            0 => String::new(),
            count => format!(", of which {count} sound or subtitles"),
        };
        let mut facts = vec![
            ("format", self.formats.join("; ")),
            (
                "read",
                format!(
                    "{} in {}",
                    count_of(self.lines, "line"),
                    count_of(self.files as u64, "file")
                ),
            ),
            (
                "span",
                format!(
                    "{} from {} UTC",
                    show_span(self.span),
                    show_time(self.began)
                ),
            ),
            (
                "traffic",
                [
                    (viewers, "viewer"),
                    (starts, "start"),
                    (requests, "request"),
                ]
                .map(|(count, noun)| count_of(count, noun))
                .join(", "),
            ),
            (
                "catalogue",
                format!(
                    "{} with {}{sounds}",
                    count_of(self.videos as u64, "video"),
                    count_of(self.renditions as u64, "rendition")
                ),
            ),
            ("names", format!("such as {}", self.example)),
            ("segments", self.segment_length.describe()),
        ];
        for (reason, skipped) in &self.skipped.0 {
            let lines = count_of(skipped.lines, "line");
            facts.push((
                "skipped",
                format!("{lines} {reason}, such as {}", skipped.sample),
            ));
        }
        if self.skipped.0.is_empty() {
            facts.push(("skipped", "no line".into()));
        }
        facts
    }

    /// Why the reading is too implausible to replay, if it is.
    pub fn objection(&self) -> Option<String> {
        let Counts {
            picture_requests,
            starts,
            resumptions,
            requests,
            bytes,
            ..
        } = self.counts;
        let share_of_starts = |percent| starts * 100 >= picture_requests * percent;
        let unordered = self.skipped.get(Skip::Unordered);
        if resumptions >= 3 && resumptions * 10 >= starts * 3 {
            Some(format!(
                "{resumptions} of {starts} starts are a viewer's return to a place that it left moments ago, so \
                 many viewers seem to be taken for one. {ADD_THE_VIEWER}"
            ))
        } else if picture_requests >= 4 && share_of_starts(90)
            || picture_requests >= 200 && share_of_starts(60)
        {
            Some(format!(
                "{starts} of {picture_requests} requests would be starts, so either the viewers or the order of the \
                 segments is misread. {ADD_THE_VIEWER}. For names with no number in them, give --manifest"
            ))
        } else if unordered.lines > requests {
            Some(unordered_advice(&unordered.sample))
        } else if requests >= 4 && bytes / requests < 1000 {
            Some(format!(
                "a segment would have only {} bytes, so another number seems to be taken for the size. Say which \
                 column has $body_bytes_sent with --log-format",
                bytes / requests
            ))
        } else {
            None
        }
    }

    /// What makes the figures less certain.
    pub fn warnings(&self) -> Vec<String> {
        let Counts {
            starts,
            resumptions,
            viewers,
            bytes,
            is_anything_shared,
            ..
        } = self.counts;
        let [unreadable, whole, unordered] =
            [Skip::Unreadable, Skip::WholeFile, Skip::Unordered].map(|it| self.skipped.get(it));
        let mut warnings = Vec::from_iter(self.objection());
        let mut warn_if = |is_so: bool, warning: String| warnings.extend(is_so.then_some(warning));
        warn_if(
            resumptions >= 3 && (5..30).contains(&(resumptions * 100 / starts.max(1))),
            format!(
                "{resumptions} starts may come from viewers who share an address and are taken for one"
            ),
        );
        warn_if(
            viewers > 1 && !is_anything_shared,
            "no two viewers share a URL. If the paths have a session in them, no cache can help until it is left out of the key".into(),
        );
        warn_if(
            self.has_sessions_in_paths,
            "the paths have a session or a signature, shown as *. The figures hold only if the edge leaves it out of its cache key".into(),
        );
        warn_if(
            self.has_slices,
            "some files are read in ranges of any size. They are replayed in slices of 1 MiB, at an assumed 3 Mbit/s; --manifest gives their real index".into(),
        );
        warn_if(
            whole.lines > 0 && whole.bytes > bytes / 20,
            whole_file_advice(&whole.sample),
        );
        warn_if(
            unordered.lines > 0 && unordered.lines <= self.counts.requests,
            unordered_advice(&unordered.sample),
        );
        warn_if(
            unreadable.lines * 20 > self.lines,
            format!(
                "{} could not be understood; --log-format says how the log is written",
                count_of(unreadable.lines, "line")
            ),
        );
        if let Some(first) = self.foreign_files.first() {
            let files = count_of(self.foreign_files.len() as u64, "file");
            warnings.push(format!(
                "left out {files} with no line of an access log, such as {first}"
            ));
        }
        warnings
    }
}

impl Serialize for Summary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut log = serializer.serialize_struct("Summary", 9)?;
        log.serialize_field("formats", &self.formats)?;
        log.serialize_field("lines", &self.lines)?;
        log.serialize_field("skipped_lines", &self.skipped.lines())?;
        log.serialize_field("span_s", &self.span.as_secs_f64())?;
        log.serialize_field("viewers", &self.counts.viewers)?;
        log.serialize_field("videos", &self.videos)?;
        log.serialize_field("renditions", &self.renditions)?;
        log.serialize_field("segment_s", &self.segment_length.duration().as_secs_f64())?;
        log.serialize_field("warnings", &self.warnings())?;
        log.end()
    }
}

pub fn unordered_advice(sample: &str) -> String {
    format!(
        "the names of segments such as {sample} have no order, so their starts cannot be found. Give their manifests with --manifest"
    )
}

pub fn whole_file_advice(sample: &str) -> String {
    format!(
        "files such as {sample} are whole films and not segments, and the log does not say which parts were played. Log $http_range to replay them"
    )
}
