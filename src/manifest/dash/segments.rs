//! The segments of one representation in one period, in whichever way the manifest gives them.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use dash_mpd_core::{
    AdaptationSet, Initialization, Period, Representation, SegmentBase, SegmentList,
    SegmentTemplate,
};
use url::Url;

use super::{
    template::{Values, expand},
    timeline::{ROUNDING, Timing, to_duration},
};
use crate::{
    manifest::{
        Importer,
        file::{Container, RangedFile, sidx, webm},
        track::Resource,
    },
    model::{ByteRange, Bytes},
};

/// Takes each segment with its duration and init object. It fails once there are too many.
pub type Sink<'a> = dyn FnMut(Resource, Duration, Option<&Resource>) -> anyhow::Result<()> + 'a;

/// A representation, with all that it inherits from.
pub struct Place<'a> {
    pub importer: &'a Importer<'a>,
    pub period: &'a Period,
    pub set: &'a AdaptationSet,
    pub representation: &'a Representation,
    pub base: Url,
    pub duration: Option<Duration>,
    pub live: bool,
}

/// What the index of a representation's one file lists.
struct IndexedSegments {
    /// The init object, unless the manifest names another.
    head: ByteRange,
    /// The media time of the first segment.
    begins: Duration,
    segments: Vec<(ByteRange, Duration)>,
}

/// One kind of element at the three levels, the nearest first. Each attribute is inherited alone.
struct Inherited<'a, T>([&'a Option<T>; 3]);

impl<'a, T> Inherited<'a, T> {
    fn get<V>(&self, attribute: impl Fn(&'a T) -> Option<V>) -> Option<V> {
        self.0.iter().copied().flatten().find_map(attribute)
    }

    fn is_at(&self, level: usize) -> bool {
        self.0[level].is_some()
    }
}

impl Place<'_> {
    pub fn segments(&self, sink: &mut Sink<'_>) -> anyhow::Result<()> {
        let Self {
            representation: own,
            set,
            period,
            ..
        } = self;
        let template = Inherited([
            &own.SegmentTemplate,
            &set.SegmentTemplate,
            &period.SegmentTemplate,
        ]);
        let list = Inherited([&own.SegmentList, &set.SegmentList, &period.SegmentList]);
        let base = Inherited([&own.SegmentBase, &set.SegmentBase, &period.SegmentBase]);
        for level in 0..3 {
            if template.is_at(level) {
                return self.expand_template(&template, sink);
            } else if list.is_at(level) {
                return self.walk_list(&list, sink);
            } else if base.is_at(level) {
                return self.read_index(&base, sink);
            }
        }
        // Subtitles often come as one plain file.
        ensure!(
            !own.BaseURL.is_empty() || !set.BaseURL.is_empty(),
            "it has no SegmentTemplate, SegmentList, SegmentBase or BaseURL"
        );
        sink(self.resource(None, None)?, self.whole_period()?, None)
    }

    fn expand_template(
        &self,
        template: &Inherited<'_, SegmentTemplate>,
        sink: &mut Sink<'_>,
    ) -> anyhow::Result<()> {
        let media = template
            .get(|t| t.media.as_deref())
            .context("its SegmentTemplate has no media attribute")?;
        let timing = Timing {
            timescale: template.get(|t| t.timescale).unwrap_or(1),
            offset: template.get(|t| t.presentationTimeOffset).unwrap_or(0),
            timeline: template.get(|t| t.SegmentTimeline.as_ref()),
            fixed_duration: template.get(|t| t.duration),
            period: self.duration,
        };
        if self.live && timing.timeline.is_none() {
            // Which segments exist depends on the wall clock. They are cached as plain objects.
            return Ok(());
        }
        let first_number = template.get(|t| t.startNumber).unwrap_or(1);
        let last_number = template.get(|t| t.endNumber);
        ensure!(
            self.live || timing.has_end() || last_number.is_some(),
            "neither the period nor the manifest has a duration, so its segments cannot be counted"
        );

        let values = |number, time| Values {
            id: self.representation.id.as_deref().unwrap_or_default().trim(),
            bandwidth: self.representation.bandwidth.unwrap_or_default(),
            number,
            time,
        };
        let init = match template.get(|t| t.initialization.as_deref()) {
            Some(pattern) => {
                Some(self.resource(Some(&expand(pattern, &values(first_number, 0))?), None)?)
            }
            None => self.init(template.get(|t| t.Initialization.as_ref()))?,
        };
        for slot in timing.slots(first_number)? {
            if slot.is_past_period || last_number.is_some_and(|last| slot.number > last) {
                break;
            }
            let reference = expand(media, &values(slot.number, slot.time))?;
            sink(
                self.resource(Some(&reference), None)?,
                slot.duration,
                init.as_ref(),
            )?;
        }
        Ok(())
    }

    fn walk_list(
        &self,
        list: &Inherited<'_, SegmentList>,
        sink: &mut Sink<'_>,
    ) -> anyhow::Result<()> {
        let timing = Timing {
            timescale: list.get(|l| l.timescale).unwrap_or(1),
            offset: 0,
            timeline: list.get(|l| l.SegmentTimeline.as_ref()),
            fixed_duration: list.get(|l| l.duration).map(|ticks| ticks as f64),
            period: self.duration,
        };
        let init = self.init(list.get(|l| l.Initialization.as_ref()))?;
        let urls = list.get(|l| Some(&l.segment_urls[..]).filter(|urls| !urls.is_empty()));
        let mut slots = timing.slots(0)?;
        for url in urls.unwrap_or_default() {
            let slot = slots
                .next()
                .context("its SegmentList has more segments than durations")?;
            if slot.is_past_period && timing.timeline.is_some() {
                break;
            }
            let media = self.resource(url.media.as_deref(), url.mediaRange.as_deref())?;
            sink(media, slot.duration, init.as_ref())?;
        }
        Ok(())
    }

    fn read_index(
        &self,
        base: &Inherited<'_, SegmentBase>,
        sink: &mut Sink<'_>,
    ) -> anyhow::Result<()> {
        let index_range = base
            .get(|b| b.indexRange.as_deref())
            .map(byte_range)
            .transpose()?;
        let mut types = [&self.representation.mimeType, &self.set.mimeType]
            .into_iter()
            .flatten();
        // Subtitles as text have no index, whatever the manifest says.
        if types
            .next()
            .is_some_and(|it| it.starts_with("text/") || it.ends_with("xml"))
        {
            return sink(self.resource(None, None)?, self.whole_period()?, None);
        }
        let index_offset = index_range.map_or(0, |range| range.offset);
        let index = self
            .indexed_segments(index_offset)
            .with_context(|| format!("cannot read the index of {}", self.base))?;
        let Some(IndexedSegments {
            head,
            begins,
            segments,
        }) = index
        else {
            ensure!(
                index_range.is_none(),
                "there is no sidx box at its indexRange"
            );
            return sink(self.resource(None, None)?, self.whole_period()?, None);
        };
        let part = |range| Resource {
            url: self.base.clone(),
            range: Some(range),
        };
        let implied = (head.length > 0).then(|| part(head));
        let init = self
            .init(base.get(|b| b.Initialization.as_ref()))?
            .or(implied);
        // Periods may each play a stretch of one file.
        let timescale = base.get(|b| b.timescale).unwrap_or(1).max(1);
        let offset = base.get(|b| b.presentationTimeOffset).unwrap_or(0);
        let from = to_duration(offset as f64, timescale as f64).saturating_sub(begins);
        let until = self
            .duration
            .map_or(Duration::MAX, |period| from.saturating_add(period));
        let mut end = Duration::ZERO;
        for (range, duration) in segments {
            let start = end;
            end = end.saturating_add(duration);
            if end > from.saturating_add(ROUNDING) && start.saturating_add(ROUNDING) < until {
                sink(part(range), duration, init.as_ref())?;
            }
        }
        Ok(())
    }

    /// `None` if the file has no index, as subtitles have none.
    fn indexed_segments(&self, index_offset: Bytes) -> anyhow::Result<Option<IndexedSegments>> {
        let mut file = RangedFile::open(self.importer.source, &self.base)?;
        Ok(match file.container() {
            Some(Container::Webm) => {
                let index = webm::read(&mut file)?;
                Some(IndexedSegments {
                    head: index.metadata[0],
                    begins: Duration::ZERO,
                    segments: index.gops()?,
                })
            }
            None if index_offset == 0 => None,
            _ => sidx::read(&mut file, index_offset)?.map(|index| IndexedSegments {
                head: ByteRange::between(0, index.place.offset),
                begins: index.begins,
                segments: Vec::from_iter(
                    index.subsegments.iter().map(|it| (it.range, it.duration)),
                ),
            }),
        })
    }

    fn whole_period(&self) -> anyhow::Result<Duration> {
        self.duration
            .context("it is one file, and its period has no duration")
    }

    fn init(&self, element: Option<&Initialization>) -> anyhow::Result<Option<Resource>> {
        let resource =
            |init: &Initialization| self.resource(init.sourceURL.as_deref(), init.range.as_deref());
        element.map(resource).transpose()
    }

    fn resource(&self, reference: Option<&str>, range: Option<&str>) -> anyhow::Result<Resource> {
        Ok(Resource {
            url: self
                .importer
                .site
                .join(&self.base, reference.unwrap_or_default())?,
            range: range.map(byte_range).transpose()?,
        })
    }
}

/// Reads `first-last`, where both bytes belong to the range.
fn byte_range(text: &str) -> anyhow::Result<ByteRange> {
    let number = |part: &str| part.trim().parse::<u64>().ok();
    match text
        .split_once('-')
        .and_then(|(first, last)| number(first).zip(number(last)))
    {
        Some((first, last)) if first <= last && last < u64::MAX => Ok(ByteRange {
            offset: first,
            length: last - first + 1,
        }),
        _ => bail!("{text:?} is not a byte range, such as 0-999"),
    }
}
