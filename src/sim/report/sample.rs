//! A sample of a workload's videos, on which a sweep of many replays takes seconds.
//!
//! A cache that is shrunk as much as the catalogue behaves much like the whole one.

use crate::{
    model::{Bytes, Map, Set},
    sim::logs::Workload,
};

/// The work that each replay of a sweep may take, in requests.
const BUDGET: f64 = 300_000.0;
/// Planning for one GOP each hour costs about this much of a request.
const PLANNING: f64 = 0.02;
/// With fewer videos than this, a sample says too little.
const LEAST_VIDEOS: usize = 50;

pub struct Sample {
    pub workload: Workload,
    /// One video in this many was taken.
    pub one_in: usize,
    /// Its share of the catalogue's bytes.
    share: f64,
}

impl Sample {
    /// `None` if the whole workload is quick to replay, or has too few videos.
    pub fn of(whole: &Workload) -> anyhow::Result<Option<Self>> {
        let gop_hours = whole.catalog.gop_count() as f64 * whole.span.as_secs_f64() / 3600.0;
        let work = whole.request_count() as f64 + gop_hours * PLANNING;
        let one_in =
            ((work / BUDGET).round() as usize).min(whole.catalog.video_count() / LEAST_VIDEOS);
        (one_in > 1)
            .then(|| Self::one_in(whole, one_in))
            .transpose()
    }

    /// Goes down the videos by their traffic in even steps, so that the sample has its share of the
    /// popular ones.
    pub fn one_in(whole: &Workload, one_in: usize) -> anyhow::Result<Self> {
        let mut traffic = Map::<_, Bytes>::default();
        whole.for_each_request(&mut |request| {
            *traffic.entry(request.gop.rendition.track).or_default() += request.gop.size();
            Ok(())
        })?;
        let mut videos: Vec<_> = whole.catalog.videos_after("").collect();
        videos.sort_by_key(|video| std::cmp::Reverse(traffic.get(&video.renditions[0].track)));
        let taken: Set<&str> = videos
            .iter()
            .skip((one_in - 1) / 2)
            .step_by(one_in)
            .map(|video| &*video.id)
            .collect();
        let workload = whole.only(&taken)?;
        let share = workload.catalog_bytes as f64 / whole.catalog_bytes as f64;
        Ok(Self {
            workload,
            one_in,
            share,
        })
    }

    pub fn shrink(&self, capacity: Bytes) -> Bytes {
        ((capacity as f64 * self.share) as Bytes).max(1)
    }
}
