//! `cuepoint backup` and `cuepoint restore`

use std::{fs::File, io::Write, path::PathBuf};

use anyhow::{Context, ensure};
use clap::Args;
use tempfile::NamedTempFile;
use tokio::runtime::Runtime;

use super::{
    ServerArgs,
    output::say,
    serve::{load_config, store_address},
};
use crate::{
    model::units::show_bytes,
    store::{
        Kind, Store, backup,
        nats::{self, Deployment},
    },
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
    #[arg(
        long,
        value_name = "DIR",
        env = "CUEPOINT_DATA_DIR",
        required_unless_present = "store"
    )]
    data_dir: Option<PathBuf>,
    /// A new deployment in NATS, in place of a folder: nats://HOST[,HOST...][/NAME]
    #[arg(long, value_name = "URL", conflicts_with_all = ["data_dir", "force"])]
    store: Option<String>,
    /// With --store, a config file whose [nats] table says how to get in
    #[arg(long, value_name = "FILE", env = "CUEPOINT_CONFIG")]
    config: Option<PathBuf>,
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
        let name = self.file.display();
        let file = File::open(&self.file).with_context(|| format!("cannot read {name}"))?;
        let (restored, place) = match &self.data_dir {
            Some(path) => {
                let (mut store, folder) = (Store::lock(path)?, path.display());
                ensure!(
                    self.force || !store.exists(),
                    "{folder} has a store already; pass --force to replace it"
                );
                (backup::restore(file, &mut store), folder.to_string())
            }
            None => {
                let address = store_address(self.store.as_deref().unwrap_or_default())?;
                let (access, runtime) =
                    (load_config(self.config.as_deref())?.nats, Runtime::new()?);
                let deployment = runtime.block_on(Deployment::open(&address, &access))?;
                (
                    nats::restore(file, &deployment, runtime.handle()),
                    address.to_string(),
                )
            }
        };
        let contents = restored.with_context(|| format!("nothing was restored from {name}"))?;
        say(format!(
            "Restored {} to {place}",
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
