//! `cuepoint backup` and `cuepoint restore`

use std::{fs::File, io::Write, path::PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use tempfile::NamedTempFile;

use super::{ServerArgs, output::say};
use crate::{
    model::units::show_bytes,
    store::{Kind, Store, backup},
    wire::pb,
};

#[derive(Args)]
pub struct Backup {
    /// The file to write. An older one is replaced only once the new one is whole
    file: PathBuf,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Args)]
pub struct Restore {
    /// A file from `cuepoint backup`
    file: PathBuf,
    /// The data folder. No server may be running on it
    #[arg(long, value_name = "DIR", env = "CUEPOINT_DATA_DIR")]
    data_dir: PathBuf,
    /// Replace a store that is there. It is kept as cuepoint.old-N
    #[arg(long)]
    force: bool,
}

impl Backup {
    pub async fn run(self) -> anyhow::Result<()> {
        let cannot_write = || format!("cannot write {}", self.file.display());
        let folder = std::path::absolute(&self.file)?.with_file_name(".");
        let mut draft = NamedTempFile::new_in(&folder).with_context(cannot_write)?;

        let explain = |status| self.server.explain(status);
        let reply = self
            .server
            .connect()?
            .admin()
            .backup(pb::BackupRequest {})
            .await;
        let mut chunks = reply.map_err(explain)?.into_inner();
        while let Some(chunk) = chunks.message().await.map_err(explain)? {
            draft.write_all(&chunk.data).with_context(cannot_write)?;
        }
        draft.as_file().sync_all().with_context(cannot_write)?;

        let (mut videos, mut caches) = (0, 0);
        let counted = backup::read(draft.reopen()?, |record| {
            videos += usize::from(record.kind() == Kind::Video);
            caches += usize::from(record.kind() == Kind::Cache);
            Ok(())
        });
        counted.context("the backup did not arrive whole")?;
        let size = draft
            .persist(&self.file)
            .with_context(cannot_write)?
            .metadata()?
            .len();
        File::open(folder)?.sync_all()?;
        say(format!(
            "Saved {} to {} ({})",
            describe(videos, caches),
            self.file.display(),
            show_bytes(size)
        ))
    }
}

impl Restore {
    pub fn run(self) -> anyhow::Result<()> {
        let (name, folder) = (self.file.display(), self.data_dir.display());
        let file = File::open(&self.file).with_context(|| format!("cannot read {name}"))?;
        let mut store = Store::lock(&self.data_dir)?;
        ensure!(
            self.force || !store.exists(),
            "{folder} has a store already; pass --force to replace it"
        );
        let contents = backup::restore(file, &mut store)
            .with_context(|| format!("nothing was restored from {name}"))?;
        say(format!(
            "Restored {} to {folder}",
            describe(contents.catalog.video_count(), contents.caches.len())
        ))
    }
}

fn describe(videos: usize, caches: usize) -> String {
    let plural = |count| if count == 1 { "" } else { "s" };
    format!(
        "{videos} video{} and {caches} cache{}",
        plural(videos),
        plural(caches)
    )
}
