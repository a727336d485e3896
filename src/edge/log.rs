//! One line of the edge's log. Both configs write the same JSON, with every value as text.

use std::{borrow::Cow, time::Duration};

use serde::Deserialize;

use super::{
    Sidecar, Undecided, catalog::Sighting, door::Timing, keeper::Task, key, session::Viewer,
};

/// nginx counts in milliseconds, so this is the best guess for a time of 0.
const HALF_A_TICK: Duration = Duration::from_micros(500);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Line<'a> {
    /// `manifest`, or for a miss the verdict: `store`, `pass` or `undecided`. Empty for a hit.
    verdict: Cow<'a, str>,
    /// `hit`, `miss` and so on. Varnish logs a viewer's request as `client` if it is no hit, and
    /// logs the fetch apart, as `backend`.
    cache: Cow<'a, str>,
    /// It ends with a space and a dot, since Varnish cuts a long value short without a word.
    key: Cow<'a, str>,
    generation: Cow<'a, str>,
    method: Cow<'a, str>,
    status: Cow<'a, str>,
    uri: Cow<'a, str>,
    cmcd: Cow<'a, str>,
    address: Cow<'a, str>,
    agent: Cow<'a, str>,
    /// Changes when a manifest does.
    validator: Cow<'a, str>,
    /// In seconds. nginx lists one for each upstream that it tried, and the origin's is last.
    first_byte: Cow<'a, str>,
    fetch: Cow<'a, str>,
}

pub fn take(sidecar: &Sidecar, json: &[u8]) {
    let line = serde_json::from_slice::<Line<'_>>(json).ok();
    let key = line
        .as_ref()
        .and_then(|line| key::parse(line.key.strip_suffix(" .")?));
    let (Some(line), Some(key)) = (line, key) else {
        return sidecar.metrics.unreadable.increment(1);
    };
    if line.method != "GET" && line.cache != "backend" {
        return;
    }
    if line.verdict == "manifest" {
        if matches!(&*line.status, "200" | "206" | "304") && line.cache != "backend" {
            // If this is dropped, the next viewer's will do.
            _ = sidecar.manifests.try_send(Sighting {
                key,
                uri: line.uri.into(),
                validator: line.validator.into(),
            });
        }
        return;
    }
    if line.verdict.is_empty() {
        if line.cache.eq_ignore_ascii_case("hit") {
            let Line {
                uri,
                cmcd,
                address,
                agent,
                ..
            } = &line;
            let session = sidecar.sessions.of(&Viewer {
                uri,
                cmcd,
                address,
                agent,
            });
            sidecar.metrics.hits.increment(1);
            sidecar.submit(Task::Hit { key, session });
        }
        return;
    }

    if line.cache != "backend" {
        sidecar.metrics.count_miss(&line.verdict);
    }
    let stores_anyway = line.verdict == "undecided" && sidecar.layout.undecided == Undecided::Store;
    if (line.verdict == "store" || stores_anyway) && line.cache != "client" {
        // A viewer who waited for another's fetch has a hit in the end, and no timing of its own.
        let fetch = (!line.cache.eq_ignore_ascii_case("hit")).then(|| Timing {
            first_byte: last_seconds(&line.first_byte),
            total: last_seconds(&line.fetch).max(last_seconds(&line.first_byte) + HALF_A_TICK),
        });
        sidecar.submit(Task::Fill {
            key,
            generation: line.generation.parse().unwrap_or(0),
            fetch,
        });
    }
}

fn last_seconds(list: &str) -> Duration {
    let last = list
        .rsplit([' ', ','])
        .next()
        .and_then(|last| last.parse().ok());
    let seconds = last.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.map_or(Duration::ZERO, |time| {
        time.clamp(HALF_A_TICK, Duration::from_hours(24))
    })
}
