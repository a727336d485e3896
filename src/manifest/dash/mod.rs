//! DASH manifests (ISO/IEC 23009-1).
//!
//! A representation that keeps its id from one period to the next is one rendition. Any other
//! becomes a rendition of its own, which starts where its period does.

mod segments;
mod template;
mod timeline;

use std::{mem, sync::LazyLock, time::Duration};

use anyhow::{Context, anyhow, bail, ensure};
use dash_mpd_core::{AdaptationSet, BaseURL, MPD, Period, Representation};
use regex::Regex;
use url::Url;

use self::segments::Place;
use super::{
    Importer,
    track::{Presentation, kind_of_codecs},
};
use crate::model::{Map, MediaKind, limits};

pub fn read(importer: &Importer<'_>, url: &Url, text: &str) -> anyhow::Result<Presentation> {
    ensure!(text.contains("MPD"), "this XML has no MPD element");
    check_durations(text)?;
    let mpd = dash_mpd_core::parse(text.trim_start()).map_err(|error| anyhow!("{error}"))?;
    let mut presentation = Presentation::default();
    presentation.live = mpd.mpdtype.as_deref().map(str::trim) == Some("dynamic");

    let base = rebase(importer, url, &mpd.base_url)?;
    let mut earlier_tracks = Map::default();
    for (index, (period, span)) in mpd.periods.iter().zip(spans(&mpd)?).enumerate() {
        let mut reader = PeriodReader {
            importer,
            presentation: &mut presentation,
            period,
            span,
            earlier_tracks,
            tracks: Map::default(),
        };
        reader
            .read(&base)
            .with_context(|| format!("period {}", index + 1))?;
        earlier_tracks = reader.tracks;
    }
    ensure!(
        !presentation.tracks.is_empty(),
        "the manifest has no Representation, so no media"
    );
    Ok(presentation)
}

/// The parser multiplies a duration's numbers without checking for overflow.
fn check_durations(text: &str) -> anyhow::Result<()> {
    static HUGE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"["'>]\s*([-+]?P(?:[0-9]*[A-Z])*0*[1-9][0-9]{11,}(?:[.,][0-9]+)?[YMWDHS])"#)
            .expect("the pattern is valid")
    });
    match HUGE.captures(text) {
        Some(found) => bail!("the duration {} is too long", &found[1]),
        None => Ok(()),
    }
}

/// When a period plays. A live one may have no end.
#[derive(Debug, Clone, Copy)]
struct Span {
    start: Duration,
    duration: Option<Duration>,
}

fn spans(mpd: &MPD) -> anyhow::Result<Vec<Span>> {
    let mut spans = Vec::new();
    let mut previous_end = Duration::ZERO;
    for (index, period) in mpd.periods.iter().enumerate() {
        let start = period.start.unwrap_or(previous_end);
        let end = match mpd.periods.get(index + 1) {
            Some(next) => next.start,
            None => mpd.mediaPresentationDuration,
        };
        let duration = period.duration.or_else(|| end?.checked_sub(start));
        previous_end = start.saturating_add(duration.unwrap_or_default());
        ensure!(
            previous_end.as_secs_f64() <= limits::SECONDS,
            "period {} ends too late",
            index + 1
        );
        spans.push(Span { start, duration });
    }
    Ok(spans)
}

/// Further BaseURLs are mirrors of the first.
fn rebase(importer: &Importer<'_>, base: &Url, urls: &[BaseURL]) -> anyhow::Result<Url> {
    urls.first().map_or_else(
        || Ok(base.clone()),
        |url| importer.site.join(base, &url.base),
    )
}

/// Track numbers by representation id and kind.
type Tracks<'a> = Map<(&'a str, MediaKind), usize>;

struct PeriodReader<'a, 'm> {
    importer: &'a Importer<'a>,
    presentation: &'a mut Presentation,
    period: &'m Period,
    span: Span,
    earlier_tracks: Tracks<'m>,
    tracks: Tracks<'m>,
}

impl<'m> PeriodReader<'_, 'm> {
    fn read(&mut self, base: &Url) -> anyhow::Result<()> {
        if let Some(href) = &self.period.href
            && self.period.adaptations.is_empty()
            && !href.contains("resolve-to-zero")
        {
            bail!("it is only a link to {href:?}, and XLinks are not followed");
        }
        let base = rebase(self.importer, base, &self.period.BaseURL)?;
        for set in &self.period.adaptations {
            let base = rebase(self.importer, &base, &set.BaseURL)?;
            for representation in &set.representations {
                let id = representation.id.as_deref().map_or("main", str::trim);
                self.add(id, set, representation, &base)
                    .with_context(|| format!("representation {id:?}"))?;
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        id: &'m str,
        set: &AdaptationSet,
        representation: &Representation,
        base: &Url,
    ) -> anyhow::Result<()> {
        let kind = kind(set, representation);
        let track = match self.earlier_tracks.remove(&(id, kind)) {
            Some(track) => track,
            None => self.begin_track(id, kind, representation)?,
        };
        self.tracks.entry((id, kind)).or_insert(track);
        let place = Place {
            importer: self.importer,
            period: self.period,
            set,
            representation,
            base: rebase(self.importer, base, &representation.BaseURL)?,
            duration: self.span.duration,
            live: self.presentation.live,
        };
        let mut is_first = true;
        place.segments(&mut |media, duration, init| {
            if mem::take(&mut is_first)
                && self.presentation.tracks[track].goes_on_with(&media, duration)
            {
                return Ok(());
            }
            self.presentation.add_segment(track, media, duration, init)
        })
    }

    fn begin_track(
        &mut self,
        id: &str,
        kind: MediaKind,
        representation: &Representation,
    ) -> anyhow::Result<usize> {
        let bases = representation.dependencyId.as_deref().unwrap_or_default();
        let base = bases
            .split_whitespace()
            .next_back()
            .and_then(|base| self.tracks.get(&(base, kind)));
        let depends_on = base.map(|&base| self.presentation.tracks[base].id.clone());

        let bandwidth_bps = representation.bandwidth.unwrap_or_default();
        let number = self.presentation.add_track(id, kind, bandwidth_bps)?;
        let track = &mut self.presentation.tracks[number];
        (track.start, track.depends_on) = (self.span.start, depends_on);
        Ok(number)
    }
}

fn kind(set: &AdaptationSet, representation: &Representation) -> MediaKind {
    let declared = [&set.contentType, &representation.mimeType, &set.mimeType];
    let codecs = representation.codecs.as_ref().or(set.codecs.as_ref());
    match declared
        .into_iter()
        .flatten()
        .next()
        .map(|declared| declared.trim())
    {
        Some(declared) if declared.starts_with("video") => MediaKind::Video,
        Some(declared) if declared.starts_with("audio") => MediaKind::Audio,
        Some(_) => MediaKind::Other,
        None => codecs.map_or(MediaKind::Video, |codecs| kind_of_codecs(codecs)),
    }
}
