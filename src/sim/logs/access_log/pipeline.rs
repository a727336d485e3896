//! Splits a pass over a log between two threads.

use std::{mem, sync::mpsc, thread};

use anyhow::anyhow;

const BATCH: usize = 1024;
const BATCHES_UNDER_WAY: usize = 8;

/// Runs `produce` here, and gives what it sends to `consume` on another thread, in order.
pub fn run<T: Send>(
    produce: impl FnOnce(&mut dyn FnMut(T) -> anyhow::Result<()>) -> anyhow::Result<()>,
    consume: impl FnMut(T) -> anyhow::Result<()> + Send,
) -> anyhow::Result<()> {
    let (sender, batches) = mpsc::sync_channel::<Vec<T>>(BATCHES_UNDER_WAY);
    thread::scope(|scope| {
        let consumer = scope.spawn(move || batches.into_iter().flatten().try_for_each(consume));
        let send = |batch| {
            sender
                .send(batch)
                .map_err(|_| anyhow!("the consumer has stopped"))
        };
        let mut batch = Vec::new();
        let produced = produce(&mut |item| {
            batch.push(item);
            match batch.len() {
                BATCH => send(mem::replace(&mut batch, Vec::with_capacity(BATCH))),
                _ => Ok(()),
            }
        });
        let produced = produced.and_then(|()| send(batch));
        drop(sender);
        // The consumer's error comes first, since it is the cause of a failure to send.
        let consumed = consumer
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        consumed.and(produced)
    })
}
