//! Puts the entries of all files in the order of their times, by an external merge sort.

use std::{cmp::Reverse, collections::BinaryHeap, ops::Range};

use super::entry::Entry;
use crate::sim::logs::spool::{Records, Spool};

/// How much memory a run may take while it is sorted.
const RUN_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Sorter {
    spool: Spool<Entry>,
    runs: Vec<Run>,
    unsorted: Vec<Entry>,
    unsorted_bytes: usize,
    /// The time of the current file's first entry.
    file_began: Option<i64>,
}

/// Entries of one file, sorted.
struct Run {
    blocks: Range<usize>,
    first_micros: i64,
    file_began: i64,
}

impl Sorter {
    pub fn push(&mut self, entry: Entry) -> anyhow::Result<()> {
        self.file_began.get_or_insert(entry.micros);
        self.unsorted_bytes += size_of::<Entry>() + entry.url.capacity();
        self.unsorted.push(entry);
        if self.unsorted_bytes > RUN_BYTES {
            self.end_run()?;
        }
        Ok(())
    }

    pub fn end_file(&mut self) -> anyhow::Result<()> {
        self.end_run()?;
        self.file_began = None;
        Ok(())
    }

    fn end_run(&mut self) -> anyhow::Result<()> {
        self.unsorted.sort_by_key(|entry| entry.micros);
        let Some(first_micros) = self.unsorted.first().map(|entry| entry.micros) else {
            return Ok(());
        };
        let first_block = self.spool.flush()?;
        for entry in self.unsorted.drain(..) {
            self.spool.push(&entry)?;
        }
        self.unsorted_bytes = 0;
        self.runs.push(Run {
            blocks: first_block..self.spool.flush()?,
            first_micros,
            file_began: self.file_began.unwrap_or_default(),
        });
        Ok(())
    }

    /// Equal times keep the order of their lines. Between files, the one that began earlier goes
    /// first, since a log may be rotated in the middle of a second.
    pub fn for_each(
        mut self,
        mut take: impl FnMut(Entry) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.runs.sort_by_key(|run| run.file_began);
        let mut due: BinaryHeap<_> = (self
            .runs
            .iter()
            .enumerate()
            .map(|(number, run)| Reverse((run.first_micros, number))))
        .collect();
        // A run takes memory only from its first entry to its last.
        let mut open: Vec<Option<(Records<'_, Entry>, Option<Entry>)>> = Vec::new();
        open.resize_with(self.runs.len(), || None);
        while let Some(Reverse((_, number))) = due.pop() {
            let (records, waiting) = open[number].get_or_insert_with(|| {
                (
                    self.spool.records_in(self.runs[number].blocks.clone()),
                    None,
                )
            });
            waiting.take().map(&mut take).transpose()?;
            for entry in records {
                let entry = entry?;
                if due
                    .peek()
                    .is_some_and(|Reverse(next)| *next < (entry.micros, number))
                {
                    due.push(Reverse((entry.micros, number)));
                    *waiting = Some(entry);
                    break;
                }
                take(entry)?;
            }
            open[number].take_if(|(_, waiting)| waiting.is_none());
        }
        Ok(())
    }
}
