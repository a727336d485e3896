//! The embedded store: one redb file in a folder that one process has to itself.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use redb::{Builder, Database, ReadableDatabase, ReadableTable, Table, TableDefinition};

use super::{Contents, Kind, Loader, NewerFormat, Record, write_overlay::Overlay};
use crate::model::Time;

const FILE_NAME: &str = "cuepoint.redb";
/// By kind, name and chunk number.
const RECORDS: TableDefinition<(i32, &str, u32), &[u8]> = TableDefinition::new("records");
type Records<'transaction> = Table<'transaction, (i32, &'static str, u32), &'static [u8]>;
/// redb rounds a value's room up to a power of two. This stays just under one.
const CHUNK_BYTES: usize = (1 << 18) - 1024;
/// The store is read only once, at start-up, so a larger page cache would only waste memory.
const CACHE_BYTES: usize = 8 << 20;

pub struct Store {
    path: PathBuf,
    /// Opened at the first write, and again after a failed one, as redb requires.
    database: Option<Database>,
    _lock: File,
}

impl Store {
    /// Locks the folder against other processes, and creates it if need be.
    pub fn lock(folder: &Path) -> anyhow::Result<Self> {
        let open = || {
            fs::create_dir_all(folder)?;
            File::options()
                .create(true)
                .append(true)
                .open(folder.join("lock"))
        };
        let lock = open()
            .with_context(|| format!("cannot use {} as the data folder", folder.display()))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self {
                path: folder.join(FILE_NAME),
                database: None,
                _lock: lock,
            }),
            Err(TryLockError::WouldBlock) => {
                bail!("{} is in use by another Cuepoint process", folder.display())
            }
            Err(TryLockError::Error(error)) => {
                Err(error).context(format!("cannot lock {}", folder.display()))
            }
        }
    }

    /// Reads and checks everything, and writes not a byte. See [`Loader::new`] for `now`.
    pub fn load(&self, now: Option<Time>) -> anyhow::Result<Contents> {
        let path = self.path.display();
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Ok(Contents::default());
            }
            file => file.with_context(|| format!("cannot read {path}"))?,
        };
        // redb checks its pages, but can still panic on a header that lies.
        let read = panic::catch_unwind(AssertUnwindSafe(|| read(file, now)));
        read.unwrap_or_else(|_| Err(anyhow!("its structure is broken"))).map_err(|error| {
            if error.is::<NewerFormat>() {
                anyhow!("{path} was left untouched: {error}")
            } else {
                anyhow!("{path} is damaged and was left untouched: {error:#}. Use `cuepoint restore`, or move it away to start empty")
            }
        })
    }

    /// When this returns, all of the records are on the disk. If it fails, none or all are.
    pub fn write(&mut self, records: &[Record]) -> anyhow::Result<()> {
        self.transact(|table| put_all(table, records))
    }

    /// Like [`Self::write`], with one more record whose value `fill` writes straight to the disk.
    pub fn write_with_large(
        &mut self,
        records: &[Record],
        (kind, name): (Kind, &str),
        fill: impl FnOnce(&mut ValueWriter<'_, '_>) -> io::Result<()>,
    ) -> anyhow::Result<()> {
        self.transact(|table| {
            put_all(table, records)?;
            let mut value = ValueWriter::replacing(table, kind.into(), name)?;
            fill(&mut value)?;
            Ok(value.finish()?)
        })
    }

    fn transact(
        &mut self,
        change: impl FnOnce(&mut Records<'_>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if self.database.is_none() && !self.path.exists() {
            self.replace(|write| write(&[Record::meta(false, 0)]))?;
        }
        let database = match self.database.take() {
            Some(database) => database,
            None => builder().open(&self.path)?,
        };
        commit(&database, change)?;
        self.database = Some(database);
        Ok(())
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    /// Builds a new file from what `fill` writes, and puts it in place only once it is whole. An
    /// old file is kept beside it.
    pub fn replace(
        &mut self,
        fill: impl FnOnce(&mut dyn FnMut(&[Record]) -> anyhow::Result<()>) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let draft = tempfile::TempPath::try_from_path(self.path.with_extension("new"))?;
        File::create(&draft)?;
        let database = builder().create(&draft)?;
        fill(&mut |records| commit(&database, |table| put_all(table, records)))?;
        database.close()?;

        self.database = None;
        if self.exists() {
            let mut names = (1..).map(|number| self.path.with_extension(format!("old-{number}")));
            let old = names
                .find(|name| !name.exists())
                .context("no name is free")?;
            fs::hard_link(&self.path, &old).or_else(|_| fs::copy(&self.path, &old).map(drop))?;
        }
        draft.persist(&self.path)?;
        File::open(self.path.with_file_name("."))?.sync_all()?;
        Ok(())
    }
}

fn builder() -> Builder {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn read(file: File, now: Option<Time>) -> anyhow::Result<Contents> {
    // A new store is renamed into place only when it is complete, so an empty file is damage.
    ensure!(file.metadata()?.len() > 0, "it is empty");
    // After a crash redb must repair before it reads. The overlay keeps that in memory.
    let database = builder()
        .set_check_integrity_on_open(true)
        .create_with_backend(Overlay::new(file)?)?;
    let table = database.begin_read()?.open_table(RECORDS)?;

    let mut loader = Loader::new(now);
    let mut record: Option<Record> = None;
    for entry in table.iter()? {
        let (key, chunk) = entry?;
        let (kind, name, number) = key.value();
        if number == 0 {
            let next = Record {
                kind,
                name: name.into(),
                value: None,
            };
            record
                .replace(next)
                .map(|whole| loader.add(&whole))
                .transpose()?;
        }
        let record = record.as_mut().context("a record has no beginning")?;
        record
            .value
            .get_or_insert_default()
            .extend_from_slice(chunk.value());
    }
    record.map(|last| loader.add(&last)).transpose()?;
    loader.finish()
}

fn commit(
    database: &Database,
    change: impl FnOnce(&mut Records<'_>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut transaction = database.begin_write()?;
    // With a one-phase commit, damage to the last commit would look like a crash, and redb would
    // silently roll it back.
    transaction.set_two_phase_commit(true);
    change(&mut transaction.open_table(RECORDS)?)?;
    Ok(transaction.commit()?)
}

fn put_all(table: &mut Records<'_>, records: &[Record]) -> anyhow::Result<()> {
    for Record { kind, name, value } in records {
        let mut writer = ValueWriter::replacing(table, *kind, name)?;
        if let Some(value) = value {
            writer.write_all(value)?;
            writer.finish()?;
        }
    }
    Ok(())
}

/// Cuts a record's value into chunks as it is written.
pub struct ValueWriter<'a, 'transaction> {
    table: &'a mut Records<'transaction>,
    kind: i32,
    name: &'a str,
    chunks_written: u32,
    chunk: Vec<u8>,
}

impl<'a, 'transaction> ValueWriter<'a, 'transaction> {
    /// Deletes the record. It exists again once [`Self::finish`] is called.
    fn replacing(
        table: &'a mut Records<'transaction>,
        kind: i32,
        name: &'a str,
    ) -> anyhow::Result<Self> {
        table.retain_in((kind, name, 0)..=(kind, name, u32::MAX), |_, _| false)?;
        Ok(Self {
            table,
            kind,
            name,
            chunks_written: 0,
            chunk: Vec::new(),
        })
    }

    /// Settings that are all defaults encode to nothing, and still need their one chunk.
    fn finish(mut self) -> io::Result<()> {
        self.put_chunk()
    }

    fn put_chunk(&mut self) -> io::Result<()> {
        let key = (self.kind, self.name, self.chunks_written);
        self.table
            .insert(key, &self.chunk[..])
            .map_err(io::Error::other)?;
        self.chunks_written += 1;
        self.chunk.clear();
        Ok(())
    }
}

impl Write for ValueWriter<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.chunk.len() == CHUNK_BYTES && !bytes.is_empty() {
            self.put_chunk()?;
        }
        let length = bytes.len().min(CHUNK_BYTES - self.chunk.len());
        self.chunk.extend_from_slice(&bytes[..length]);
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
