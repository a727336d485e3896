//! Records in a temporary file, so that a long log takes disk and not memory.

use std::{
    io::{Read, Seek, SeekFrom, Write},
    marker::PhantomData,
    ops::Range,
};

use anyhow::Context;
use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tempfile::SpooledTempFile;

const BLOCK_BYTES: usize = 64 << 10;
/// A spool of up to this size needs no file.
const MEMORY_BYTES: usize = 1 << 20;
const FAILED: &str = "cannot use a temporary file; set TMPDIR to a folder with room";

/// Written once, and then read any number of times, by several threads at once.
pub struct Spool<T> {
    file: Mutex<SpooledTempFile>,
    /// Where each compressed block is in the file.
    blocks: Vec<Range<u64>>,
    unwritten: Vec<u8>,
    records: PhantomData<fn() -> T>,
}

impl<T> Default for Spool<T> {
    fn default() -> Self {
        Self {
            file: Mutex::new(SpooledTempFile::new(MEMORY_BYTES)),
            blocks: Vec::new(),
            unwritten: Vec::new(),
            records: PhantomData,
        }
    }
}

impl<T: Message + Default> Spool<T> {
    pub fn push(&mut self, record: &T) -> anyhow::Result<()> {
        record.encode_length_delimited(&mut self.unwritten)?;
        if self.unwritten.len() >= BLOCK_BYTES {
            self.flush()?;
        }
        Ok(())
    }

    /// Makes what was pushed readable. Returns how many blocks there now are.
    pub fn flush(&mut self) -> anyhow::Result<usize> {
        if !self.unwritten.is_empty() {
            let block = lz4_flex::compress_prepend_size(&self.unwritten);
            self.unwritten.clear();
            let file = self.file.get_mut();
            let start = file.seek(SeekFrom::End(0)).context(FAILED)?;
            file.write_all(&block).context(FAILED)?;
            self.blocks.push(start..start + block.len() as u64);
        }
        Ok(self.blocks.len())
    }

    pub fn records(&self) -> Records<'_, T> {
        self.records_in(0..self.blocks.len())
    }

    pub fn records_in(&self, blocks: Range<usize>) -> Records<'_, T> {
        Records {
            spool: self,
            blocks,
            block: Bytes::new(),
        }
    }

    fn read_block(&self, number: usize) -> anyhow::Result<Bytes> {
        let place = &self.blocks[number];
        let mut block = vec![0; (place.end - place.start) as usize];
        {
            let mut file = self.file.lock();
            file.seek(SeekFrom::Start(place.start))?;
            file.read_exact(&mut block)?;
        }
        Ok(lz4_flex::decompress_size_prepended(&block)?.into())
    }
}

pub struct Records<'a, T> {
    spool: &'a Spool<T>,
    blocks: Range<usize>,
    /// What is left of the block that is being read.
    block: Bytes,
}

impl<T: Message + Default> Iterator for Records<'_, T> {
    type Item = anyhow::Result<T>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.block.is_empty() {
            match self.spool.read_block(self.blocks.next()?) {
                Ok(block) => self.block = block,
                Err(error) => return Some(Err(error.context(FAILED))),
            }
        }
        let mut rest = &self.block[..];
        let record = T::decode_length_delimited(&mut rest);
        let used = self.block.len() - rest.len();
        bytes::Buf::advance(&mut self.block, used);
        Some(record.context(FAILED))
    }
}
