//! What the fuzzers in `fuzz/` call. Each target takes any bytes, and must neither panic nor run
//! away. `cargo test` gives each a short, seeded run.

mod requests;
pub(crate) mod sample;

use std::time::Duration;

use prost::Message;
use url::Url;

use crate::{
    engine::{Cache, Overrides, PlanJob, snapshot::Restart},
    manifest::{Document, Importer, Site, Source},
    model::{ByteRange, Bytes, SliceSize},
    sim::{
        logs::{
            Workload,
            access_log::{AccessLog, Options},
        },
        replay::{self, Local},
    },
    store::{Loader, Record},
};

/// Separates the files of one input.
const SEPARATOR: &[u8] = b"\n=====\n";

/// One thing to fuzz.
pub struct Target {
    /// Its name for `fuzz/run`.
    pub name: &'static str,
    /// Runs one input, and says whether it was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted, for the fuzzer to begin with.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// All the targets.
pub const TARGETS: [Target; 7] = [
    Target {
        name: "requests",
        run: requests::run,
        seeds: requests::seeds,
    },
    Target {
        name: "store",
        run: store,
        seeds: sample::stores,
    },
    Target {
        name: "manifest",
        run: manifest,
        seeds: sample::manifests,
    },
    Target {
        name: "file",
        run: file,
        seeds: sample::files,
    },
    Target {
        name: "workload",
        run: workload,
        seeds: sample::workloads,
    },
    Target {
        name: "log",
        run: log,
        seeds: sample::logs,
    },
    Target {
        name: "edge",
        run: crate::edge::fuzzing::run,
        seeds: crate::edge::fuzzing::seeds,
    },
];

fn two_files(input: &[u8]) -> (&[u8], &[u8]) {
    match input
        .windows(SEPARATOR.len())
        .position(|window| window == SEPARATOR)
    {
        Some(at) => (&input[..at], &input[at + SEPARATOR.len()..]),
        None => (input, &[]),
    }
}

/// What decodes must also run, and give a checkpoint that decodes again.
fn store(mut input: &[u8]) -> bool {
    let (mut loader, mut records) = (Loader::new(None), Vec::new());
    while let Ok(record) = Record::decode_length_delimited(&mut input) {
        if loader.add(&record).is_err() {
            return false;
        }
        records.push(record);
    }
    let Ok(contents) = loader.finish() else {
        return false;
    };
    let mut again = Loader::new(None);
    let others = records
        .iter()
        .filter(|record| record.kind() != crate::store::Kind::Checkpoint);
    others.for_each(|record| again.add(record).expect("it was accepted before"));
    for (name, snapshot) in contents.checkpoints {
        let mut cache = Cache::restore(snapshot, Restart::Clean);
        cache.set_watched(cache.now(), true);
        let later = cache.now() + Duration::from_hours(2);
        if let Some(job) = PlanJob::to_apply(&mut cache, later) {
            job.run().apply(&mut cache, later);
        }
        cache.tick(later);
        again
            .add(&Record::checkpoint(&name, &mut cache))
            .expect("its own checkpoint decodes");
    }
    true
}

/// The first file is the manifest. The second answers for every other URL.
struct TwoFiles<'a>(&'a [u8], &'a [u8]);

impl Source for TwoFiles<'_> {
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        let file = if url.path() == "/manifest" {
            self.0
        } else {
            self.1
        };
        Ok(Document::cut_from(file, url, range))
    }

    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        vec![None; urls.len()]
    }
}

fn manifest(input: &[u8]) -> bool {
    let (first, second) = two_files(input);
    imports(&TwoFiles(first, second), "/manifest")
}

fn file(input: &[u8]) -> bool {
    imports(&TwoFiles(b"", input), "/a.mp4")
}

fn imports(source: &dyn Source, path: &str) -> bool {
    let url: Url = format!("http://origin.test{path}")
        .parse()
        .expect("it is a URL");
    let importer = Importer {
        source,
        site: &Site {
            root: url.clone(),
            key_prefix: String::new(),
            keys_have_host: true,
        },
        default_rate_bps: None,
        slice_size: SliceSize::new(1000),
    };
    importer.import_any(&url, None).is_ok()
}

fn workload(input: &[u8]) -> bool {
    let (catalog, plays) = two_files(input);
    Workload::parse(catalog, plays).map(play).is_ok()
}

/// The second file, if there is one, is the log's format.
fn log(input: &[u8]) -> bool {
    let (log, format) = two_files(input);
    let options = Options {
        format: String::from_utf8_lossy(format).parse().ok(),
        ..Options::default()
    };
    let log = AccessLog::parse(&[log], options);
    log.map(Workload::of_log).map(play).is_ok()
}

fn play(workload: Workload) {
    if workload.catalog.gop_count() < 1000 {
        let overrides = Overrides {
            capacity: Some(workload.catalog_bytes / 4 + 1),
            ..Overrides::default()
        };
        let settings = overrides.resolve().expect("the capacity is in range");
        replay::replay(
            &workload,
            settings.rules,
            &mut Local::new(settings),
            &mut |_| {},
        )
        .expect("any workload plays");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decide_stream_ends_at_a_message_that_cannot_be_decoded() {
        let decide_with_a_broken_varint = [7, 2, 0, 0xe1, 0xe1];
        assert!(requests::run(&decide_with_a_broken_varint));
    }

    #[test]
    fn seeds_are_accepted_and_their_mutations_do_not_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for Target { name, run, seeds } in TARGETS {
            let mut refusals = 0;
            for seed in seeds() {
                assert!(run(&seed), "{name}");
                for _ in 0..60 {
                    let mut input = seed.clone();
                    input[random.usize(..seed.len())] = random.u8(..);
                    refusals += usize::from(!run(&input));
                }
            }
            assert!(refusals > 0, "{name}");
        }
    }
}
