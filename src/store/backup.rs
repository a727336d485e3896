//! The backup format: a gzip stream of a magic line, records that each begin with their length, and
//! an end marker.

use std::{
    collections::BTreeMap,
    io::{BufReader, Read, Write},
    iter,
};

use anyhow::{Context, ensure};
use flate2::{Compression, bufread::GzDecoder, write::GzEncoder};
use prost::Message;

use super::{Contents, Kind, Loader, Record, Store};
use crate::engine::Overrides;

const MAGIC: &[u8; 16] = b"cuepoint backup\n";
/// Written in place of a record's length after the last record, so that a truncated file is
/// recognised.
const END: u64 = u64::MAX;
const BYTES_PER_COMMIT: usize = 32 << 20;

/// The records of a backup that come before its checkpoints. `configured` is what the config file
/// last said of each cache.
pub fn head<V: Iterator<Item = Record>>(
    last_epoch: u64,
    videos: V,
    caches: &BTreeMap<String, Overrides>,
    configured: &BTreeMap<String, Overrides>,
) -> impl Iterator<Item = Record> + use<V> {
    let tables = [(Kind::Cache, caches), (Kind::Configured, configured)];
    let settings = tables.into_iter().flat_map(|(kind, table)| {
        table
            .iter()
            .map(move |(name, given)| Record::settings(kind, name, given))
    });
    let settings: Vec<Record> = settings.collect();
    iter::once(Record::meta(false, last_epoch))
        .chain(videos)
        .chain(settings)
}

pub fn write(
    out: impl Write,
    records: impl IntoIterator<Item = anyhow::Result<Record>>,
) -> anyhow::Result<()> {
    let mut out = GzEncoder::new(out, Compression::fast());
    out.write_all(MAGIC)?;
    for record in records {
        let bytes = record?.encode_to_vec();
        out.write_all(&(bytes.len() as u64).to_le_bytes())?;
        out.write_all(&bytes)?;
    }
    out.write_all(&END.to_le_bytes())?;
    Ok(out.finish()?.flush()?)
}

/// Hands each record to `take`. The checksum comes last, so trust none before this returns.
pub fn read(
    input: impl Read,
    mut take: impl FnMut(Record) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    const DAMAGED: &str = "it is damaged or cut short";
    let mut input = GzDecoder::new(BufReader::new(input));
    let mut magic = [0; MAGIC.len()];
    ensure!(
        input.read_exact(&mut magic).is_ok() && magic == *MAGIC,
        "it is not a Cuepoint backup"
    );
    loop {
        let mut length = [0; 8];
        input.read_exact(&mut length).context(DAMAGED)?;
        let length = u64::from_le_bytes(length);
        if length == END {
            ensure!(input.read(&mut [0]).context(DAMAGED)? == 0, DAMAGED);
            return Ok(());
        }
        // The buffer grows only as bytes arrive, so a damaged length cannot cause a huge
        // allocation.
        let mut bytes = Vec::new();
        input
            .by_ref()
            .take(length)
            .read_to_end(&mut bytes)
            .context(DAMAGED)?;
        ensure!(bytes.len() as u64 == length, DAMAGED);
        take(Record::decode(&*bytes).context(DAMAGED)?)?;
    }
}

/// Replaces the store with a backup, if all of the backup can be loaded.
pub fn restore(input: impl Read, store: &mut Store) -> anyhow::Result<Contents> {
    let mut contents = Contents::default();
    store.replace(|write| {
        let (mut loader, mut batch, mut batch_bytes) = (Loader::new(None), Vec::new(), 0);
        read(input, |record| {
            loader.add(&record)?;
            batch_bytes += record.size();
            batch.push(record);
            if batch_bytes >= BYTES_PER_COMMIT {
                batch_bytes = 0;
                write(&std::mem::take(&mut batch))?;
            }
            Ok(())
        })?;
        contents = loader.finish()?;
        write(&batch)
    })?;
    Ok(contents)
}
