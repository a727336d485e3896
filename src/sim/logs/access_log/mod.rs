//! An edge's access log as a workload. It is read twice, a line at a time: once for the catalogue,
//! and once for each replay. So memory goes by the segments and the viewers, not the lines.
//!
//! A log has no manifests. Segments whose paths differ only in the last number of the file's name
//! are taken to be one rendition, and that number to give their order.

mod line;

use std::{
    collections::BTreeMap,
    fs::File,
    io::{BufRead, BufReader, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, ensure};
use flate2::bufread::MultiGzDecoder;
use hashlink::LruCache;

use self::line::{LogLine, Skipped};
use super::play::{MAX_GOPS, Request, Run, video_spec};
use crate::{
    engine::Session,
    model::{Bytes, Catalog, Fingerprint, Map, Part, Rendition, Time, Video, limits},
};

const MAX_LINE_BYTES: u64 = 16 << 10;
const VIEWERS: usize = 500_000;
const IDLE_LIMIT: Duration = Duration::from_mins(30);
/// If segment numbers are further apart than this on average, they are timestamps and not sequence
/// numbers.
const MAX_MEAN_STEP: u64 = 100;

pub struct AccessLog {
    path: PathBuf,
    /// By the path without its number.
    renditions: Map<String, Numbered>,
    pub requests: u64,
    pub skipped: BTreeMap<Skipped, u64>,
}

struct Numbered {
    rendition: Arc<Rendition>,
    /// Each GOP's number in the log, rising.
    numbers: Vec<u64>,
}

impl AccessLog {
    pub fn open(path: &Path, gop_duration: Duration) -> anyhow::Result<(Self, Catalog)> {
        let mut log = Self {
            path: path.into(),
            renditions: Map::default(),
            requests: 0,
            skipped: BTreeMap::new(),
        };
        let (mut sizes, mut count) = (BTreeMap::<String, BTreeMap<u64, Bytes>>::new(), 0);
        for_each_line(path, |line| {
            match line {
                Err(reason) => *log.skipped.entry(reason).or_default() += 1,
                Ok(line) => {
                    log.requests += 1;
                    // A viewer who left early was sent only a part, so the largest logged size is
                    // the real one.
                    let size = sizes
                        .entry(line.pattern)
                        .or_default()
                        .entry(line.number)
                        .or_insert_with(|| {
                            count += 1;
                            0
                        });
                    *size = line.size.max(*size);
                }
            }
            ensure!(count <= MAX_GOPS, "it has over {MAX_GOPS} segments");
            Ok(())
        })?;
        ensure!(
            log.requests > 0 || !log.skipped.is_empty(),
            "{} is empty",
            path.display()
        );
        ensure!(
            log.requests > 0,
            "{} has no request for a numbered segment; {}",
            path.display(),
            log.describe_skipped()
        );

        let mut catalog = Catalog::default();
        for (pattern, sizes) in sizes {
            let (numbers, runs) = fill_gaps(&sizes, gop_duration);
            ensure!(
                (catalog.gop_count() + numbers.len()) as u64 <= MAX_GOPS,
                "it has over {MAX_GOPS} segments"
            );
            let video = Video::new(&video_spec(pattern.clone(), [(String::new(), runs)]))
                .with_context(|| pattern.clone())?;
            log.renditions.insert(
                pattern,
                Numbered {
                    rendition: Arc::clone(&video.renditions[0]),
                    numbers,
                },
            );
            catalog.put(video)?;
        }
        Ok((log, catalog))
    }

    pub fn describe_skipped(&self) -> String {
        let reasons: Vec<String> = self
            .skipped
            .iter()
            .map(|(reason, lines)| format!("{lines} {reason}"))
            .collect();
        if reasons.is_empty() {
            "no line was skipped".into()
        } else {
            format!("skipped lines: {}", reasons.join(", "))
        }
    }

    pub fn for_each_request(
        &self,
        take: &mut dyn FnMut(Request) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut viewers: LruCache<Fingerprint, Recent> = LruCache::new(VIEWERS);
        let (mut first, mut time) = (None, Time::ZERO);
        for_each_line(&self.path, |line| {
            // A line that was added since the first reading may name a new segment.
            let found = line.ok().and_then(|line| {
                let Numbered { rendition, numbers } = self.renditions.get(&line.pattern)?;
                Some((
                    Part::new(rendition, numbers.binary_search(&line.number).ok()? as u32),
                    line,
                ))
            });
            let Some((gop, line)) = found else {
                return Ok(());
            };
            // Lines are written when requests end, so their times can run a little backwards.
            time = time.max(Time::ZERO + line.time.since(*first.get_or_insert(line.time)));
            let mut recent = viewers.remove(&line.viewer).unwrap_or_default();
            let is_start = recent.note(time, line.number, &gop);
            viewers.insert(line.viewer, recent);
            take(Request {
                time,
                gop,
                session: Session(Some(line.viewer)),
                is_start,
            })
        })
    }
}

/// A viewer's last few requests: enough for picture, sound and subtitles in turn.
#[derive(Default)]
struct Recent {
    at: Time,
    requests: Vec<(Fingerprint, u32, u64)>,
}

impl Recent {
    /// Returns whether this request is a start. Continuing in another rendition is not one.
    fn note(&mut self, now: Time, number: u64, gop: &Part) -> bool {
        if now.since(std::mem::replace(&mut self.at, now)) > IDLE_LIMIT {
            self.requests.clear();
        }
        let content = gop.rendition.content;
        let leads_here = |&(other, index, other_number): &(Fingerprint, u32, u64)| {
            if other == content {
                (index..=index + 2).contains(&gop.index)
            } else {
                number.abs_diff(other_number) <= 2
            }
        };
        let is_start = !self.requests.iter().any(leads_here);
        self.requests
            .retain(|&(other, ..)| other != content && !is_start);
        self.requests.insert(0, (content, gop.index, number));
        self.requests.truncate(3);
        is_start
    }
}

/// Segments that nobody asked for are still between the others, and are given the mean size.
fn fill_gaps(sizes: &BTreeMap<u64, Bytes>, duration: Duration) -> (Vec<u64>, Vec<Run>) {
    let (first, last) = (
        sizes.keys().next().copied().unwrap_or_default(),
        sizes.keys().next_back().copied().unwrap_or_default(),
    );
    let is_counted =
        last - first < (sizes.len() as u64 * MAX_MEAN_STEP).min(limits::GOPS_PER_VIDEO as u64);
    let numbers: Vec<u64> = if is_counted {
        (first..=last).collect()
    } else {
        sizes.keys().copied().collect()
    };
    let mean = (sizes.values().map(|&size| size as f64).sum::<f64>() / sizes.len() as f64) as Bytes;
    let run = |number| Run {
        count: 1,
        duration,
        size: sizes.get(number).copied().unwrap_or(mean),
    };
    let runs = numbers.iter().map(run).collect();
    (numbers, runs)
}

fn for_each_line(
    path: &Path,
    mut take: impl FnMut(Result<LogLine, Skipped>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    ensure!(
        path.is_file() || !path.exists(),
        "{} must be a file, since it is read more than once",
        path.display()
    );
    let mut file = BufReader::new(File::open(path).with_context(cannot_read)?);
    let is_gzip = file
        .fill_buf()
        .with_context(cannot_read)?
        .starts_with(&[0x1f, 0x8b]);
    let mut reader: Box<dyn BufRead> = if is_gzip {
        Box::new(BufReader::new(MultiGzDecoder::new(file)))
    } else {
        Box::new(file)
    };
    let mut bytes = Vec::new();
    loop {
        bytes.clear();
        if reader
            .by_ref()
            .take(MAX_LINE_BYTES)
            .read_until(b'\n', &mut bytes)
            .with_context(cannot_read)?
            == 0
        {
            return Ok(());
        }
        // Output that Windows has redirected is UTF-16. Dropping the zero bytes leaves ASCII.
        bytes.retain(|&byte| byte != 0);
        if !bytes.trim_ascii().is_empty() {
            take(line::parse(&String::from_utf8_lossy(&bytes)))?;
        }
    }
}
