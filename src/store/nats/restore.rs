//! From a backup file to a new deployment.

use std::io::{Read, Seek};

use anyhow::ensure;
use tokio::runtime::Handle;

use super::{Deployment, Filed};
use crate::store::{Contents, Kind, Loader, Record, backup};

/// A made-up owner, standing for the server that the backup was made of. That server went on after
/// the backup, so its caches are resumed as after a crash.
const FORMER_SESSION: u64 = 1;

/// Blocks. Nothing is written unless all of the backup can be loaded.
pub fn restore(
    mut file: impl Read + Seek,
    to: &Deployment,
    runtime: &Handle,
) -> anyhow::Result<Contents> {
    let mut loader = Loader::new(None);
    backup::read(&mut file, |record| loader.add(&record))?;
    let contents = loader.finish()?;
    file.rewind()?;

    ensure!(
        !runtime.block_on(to.records.exist())?,
        "the deployment {:?} exists already; end the URL with another name",
        to.name
    );
    // An interrupted restore may have left records behind.
    runtime.block_on(to.records.clear())?;
    let incarnation = fastrand::u64(1..);
    let write = async |record| to.records.write(Filed::new(record, incarnation), 0).await;
    let write_checkpoint = async |record: Record| {
        let Some(snapshot) = contents.checkpoints.get(&record.name) else {
            return Ok(true);
        };
        let old = to.leases.ownership(&record.name).await?;
        let mut new = old.value.clone();
        (new.incarnation, new.owner_session) = (incarnation, FORMER_SESSION);
        (new.term, new.next_number) = (
            new.term + 1,
            snapshot.next_number.max(contents.meta.last_epoch),
        );
        to.leases
            .commit(&old, new, &record.value.unwrap_or_default())
            .await
    };
    let check = |is_written| {
        ensure!(is_written, "something else is writing to the deployment");
        Ok(())
    };
    backup::read(file, |record| match record.kind() {
        Kind::Meta => Ok(()),
        Kind::Checkpoint => check(runtime.block_on(write_checkpoint(record))?),
        _ => check(runtime.block_on(write(record))?),
    })?;
    // Written last, since no server starts on a store that lacks this record.
    check(runtime.block_on(write(Record::meta(false, contents.meta.last_epoch)))?)?;
    Ok(contents)
}
