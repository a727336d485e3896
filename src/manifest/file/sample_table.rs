//! An MP4 track's sample table: the run-length lists that give each sample its place and time.

use std::iter;

use anyhow::ensure;
use mp4_atom::{Co64, Ctts, Stco, Stsc, Stss, Stsz, StszSamples, Stts};

use super::boxes::Parent;
use crate::model::{ByteRange, Bytes};

/// Two days at 60 frames a second.
const MAX_SAMPLES: u64 = 10_000_000;

pub struct Sample {
    pub range: ByteRange,
    /// In the track's ticks, as `duration` is.
    pub shown_at: i64,
    pub duration: u32,
    pub is_keyframe: bool,
}

pub struct SampleTable {
    count: usize,
    sizes: StszSamples,
    chunk_offsets: Vec<Bytes>,
    chunk_lengths: Stsc,
    durations: Stts,
    /// How much later than it is decoded each sample is shown.
    delays: Ctts,
    /// `None` if every sample is a keyframe.
    keyframes: Option<Stss>,
}

impl SampleTable {
    pub fn read(stbl: Parent<'_>) -> anyhow::Result<Self> {
        let sizes = stbl.required::<Stsz>()?.samples;
        let count = match &sizes {
            StszSamples::Identical { count, .. } => u64::from(*count),
            StszSamples::Different { sizes } => sizes.len() as u64,
        };
        ensure!(
            count <= MAX_SAMPLES,
            "a track has {count} samples; the limit is {MAX_SAMPLES}"
        );
        let chunk_offsets = match stbl.optional::<Co64>()? {
            Some(wide) => wide.entries,
            None => Vec::from_iter(stbl.required::<Stco>()?.entries.into_iter().map(u64::from)),
        };
        let table = Self {
            count: count as usize,
            sizes,
            chunk_offsets,
            chunk_lengths: stbl.required()?,
            durations: stbl.required()?,
            delays: stbl.optional()?.unwrap_or_default(),
            keyframes: stbl.optional()?,
        };
        let described = table.samples().count();
        ensure!(
            described == table.count,
            "its index is damaged: a track has {count} samples, and places and times for {described}"
        );
        Ok(table)
    }

    pub fn keyframe_count(&self) -> usize {
        (self.keyframes.as_ref()).map_or(self.count, |listed| listed.entries.len())
    }

    /// In the order of decoding.
    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        let durations = (self.durations.entries.iter())
            .flat_map(|run| iter::repeat_n(run.sample_delta, run.sample_count as usize));
        // Writers put negative delays into the box's unsigned version too.
        let delays = (self.delays.entries.iter())
            .flat_map(|run| iter::repeat_n(run.sample_offset as i32, run.sample_count as usize));
        let timing = durations.zip(delays.chain(iter::repeat(0)));

        let mut decoded_at = 0;
        let numbered = (1..).zip(self.ranges().zip(timing));
        numbered.map(move |(number, (range, (duration, delay)))| {
            let shown_at = decoded_at + i64::from(delay);
            decoded_at += i64::from(duration);
            let is_listed = |list: &Stss| list.entries.binary_search(&number).is_ok();
            Sample {
                range,
                shown_at,
                duration,
                is_keyframe: self.keyframes.as_ref().is_none_or(is_listed),
            }
        })
    }

    /// A chunk's samples lie one after the other.
    fn ranges(&self) -> impl Iterator<Item = ByteRange> {
        let runs = &self.chunk_lengths.entries;
        let chunk_starts = (1..).zip(&self.chunk_offsets).flat_map(|(chunk, &offset)| {
            let begun = &runs[..runs.partition_point(|run| run.first_chunk <= chunk)];
            let length = begun.last().map_or(0, |run| run.samples_per_chunk);
            (0..length).map(move |place| (place == 0).then_some(offset))
        });
        let mut next_offset = 0;
        (0..self.count)
            .zip(chunk_starts)
            .map(move |(sample, chunk_start)| {
                let range = ByteRange {
                    offset: chunk_start.unwrap_or(next_offset),
                    length: match &self.sizes {
                        StszSamples::Identical { size, .. } => (*size).into(),
                        StszSamples::Different { sizes } => sizes[sample].into(),
                    },
                };
                next_offset = range.end();
                range
            })
    }
}
