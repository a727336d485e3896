//! Decodes stored videos in parallel, since that takes most of the server's startup time.

use std::{mem, num::NonZero, panic, thread};

use anyhow::Context;

use super::Record;
use crate::model::Video;

const BATCH_BYTES: usize = 8 << 20;

#[derive(Default)]
pub struct Videos {
    decoded: Vec<Video>,
    waiting: Vec<Record>,
    waiting_bytes: usize,
}

impl Videos {
    pub fn add(&mut self, record: Record) -> anyhow::Result<()> {
        self.waiting_bytes += record.size();
        self.waiting.push(record);
        if self.waiting_bytes >= BATCH_BYTES {
            self.decode_in_parallel()?;
        }
        Ok(())
    }

    /// The videos that were added since the last call, in order.
    pub fn take(&mut self) -> anyhow::Result<Vec<Video>> {
        let Self {
            mut decoded,
            waiting,
            ..
        } = mem::take(self);
        decoded.extend(decode_all(&waiting)?);
        Ok(decoded)
    }

    fn decode_in_parallel(&mut self) -> anyhow::Result<()> {
        let records = mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        let cores = thread::available_parallelism().map_or(1, NonZero::get);
        thread::scope(|scope| {
            let shares = records.chunks(records.len().div_ceil(cores));
            let threads: Vec<_> = shares
                .map(|share| scope.spawn(|| decode_all(share)))
                .collect();
            for thread in threads {
                let videos = thread
                    .join()
                    .unwrap_or_else(|cause| panic::resume_unwind(cause));
                self.decoded.extend(videos?);
            }
            Ok(())
        })
    }
}

fn decode_all(records: &[Record]) -> anyhow::Result<Vec<Video>> {
    let named = |record: &Record| {
        record
            .to_video()
            .with_context(|| format!("Video {:?}", record.name))
    };
    records.iter().map(named).collect()
}
