//! A backup of a running server, made from its memory while it is sent.

use std::{
    io::{self, BufWriter, Write},
    sync::Arc,
    time::Duration,
};

use futures_util::Stream;
use tokio::{runtime::Handle, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::api::Api;
use crate::{
    server::{
        state::{node::Node, write_state::Writer},
        status::overloaded,
    },
    store::{self, Record},
    wire::pb,
};

const CHUNK_BYTES: usize = 1 << 20;
/// Only one backup runs at a time, so a client that stops reading is cut off after this long.
const READ_TIMEOUT: Duration = Duration::from_mins(1);

type Chunk = Result<pb::BackupResponse, Status>;

pub async fn stream(
    Api { node, replica }: &Api,
) -> Result<impl Stream<Item = Chunk> + use<>, Status> {
    let busy = |_| overloaded("another backup is under way");
    let permit = Arc::clone(&node.backups)
        .try_acquire_owned()
        .map_err(busy)?;
    let records: Box<dyn Iterator<Item = _> + Send> = match replica {
        Some(replica) => {
            let failed = |error| Status::unavailable(format!("cannot read the store: {error:#}"));
            Box::new(replica.backup_records().await.map_err(failed)?)
        }
        None => Box::new(
            node.write(|writer, node| Ok(records(writer, node)))
                .await?
                .map(Ok),
        ),
    };
    let (chunks, received) = mpsc::channel(2);
    let out = BufWriter::with_capacity(
        CHUNK_BYTES,
        Sender {
            chunks,
            runtime: Handle::current(),
        },
    );
    tokio::task::spawn_blocking(move || {
        // The error is only logged. The client notices that the file is incomplete.
        if let Err(error) = store::backup::write(out, records) {
            tracing::warn!(error = format!("{error:#}"), "a backup was given up");
        }
        drop(permit);
    });
    Ok(ReceiverStream::new(received))
}

/// The catalogue and the settings are those of this moment, but each cache's state is read later. A
/// restore therefore treats the caches as it would after a crash.
fn records(writer: &Writer, node: &Node) -> impl Iterator<Item = Record> + Send + use<> {
    let caches = node.caches();
    let settings = caches
        .iter()
        .map(|handle| (handle.name.to_string(), handle.overrides()))
        .collect();
    let head = store::backup::head(
        writer.last_epoch,
        node.video_records(),
        &settings,
        &writer.configured,
    );
    let checkpoints = caches
        .into_iter()
        .map(|handle| Record::checkpoint(&handle.name, &mut handle.throttled()));
    head.chain(checkpoints)
}

struct Sender {
    chunks: mpsc::Sender<Chunk>,
    runtime: Handle,
}

impl Write for Sender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let data = bytes[..bytes.len().min(CHUNK_BYTES)].to_vec();
        let length = data.len();
        let sending = self
            .chunks
            .send_timeout(Ok(pb::BackupResponse { data }), READ_TIMEOUT);
        self.runtime
            .block_on(sending)
            .map_err(|_| io::Error::other("the client stopped reading"))?;
        Ok(length)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
