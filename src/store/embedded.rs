//! The embedded store: one redb file in a folder that one process has to itself.

use std::{
    fs::{self, File, TryLockError},
    panic::{self, AssertUnwindSafe},
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, bail, ensure};
use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition};

use super::{Contents, Loader, NewerFormat, Record, write_overlay::Overlay};
use crate::model::Time;

const FILE_NAME: &str = "cuepoint.redb";
/// By kind, name and chunk number.
const RECORDS: TableDefinition<(i32, &str, u32), &[u8]> = TableDefinition::new("records");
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
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => {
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
        if self.database.is_none() && !self.path.exists() {
            self.replace(|write| write(&[Record::meta(false, 0)]))?;
        }
        let database = match self.database.take() {
            Some(database) => database,
            None => builder().open(&self.path)?,
        };
        commit(&database, records)?;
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
        fill(&mut |records| commit(&database, records))?;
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

fn commit(database: &Database, records: &[Record]) -> anyhow::Result<()> {
    let mut transaction = database.begin_write()?;
    // With a one-phase commit, damage to the last commit would look like a crash, and redb would
    // silently roll it back.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(RECORDS)?;
    for Record { kind, name, value } in records {
        let key = |number: u32| (*kind, name.as_str(), number);
        table.retain_in(key(0)..=key(u32::MAX), |_, _| false)?;
        if let Some(value) = value {
            // Settings that are all defaults encode to nothing, and still need their entry.
            let chunks = value
                .chunks(CHUNK_BYTES)
                .chain(value.is_empty().then_some(&[][..]));
            for (number, chunk) in (0..).zip(chunks) {
                table.insert(key(number), chunk)?;
            }
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}
