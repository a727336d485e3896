//! Tells the service all that the edge holds. It runs beside the worker, which goes on evicting.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant, SystemTime},
};

use super::{
    Sidecar,
    adapter::{Candidates, Greeting},
    inventory::Held,
    key,
    stored_copy::StoredCopy,
};
use crate::{
    client::{Error, Event},
    failure_log::FailureLog,
    model::{Key, Map},
    wire::pb,
};

const POLL: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_mins(5);
/// Listing a large cache is heavy, so it may take no more than one part in this of the time.
const REST_FACTOR: u32 = 5;

pub async fn run(sidecar: &Arc<Sidecar>, interval: Duration) -> Infallible {
    let mut failures = FailureLog::new("reconcile");
    let (mut greeting, mut reconciled_epoch) = (None, None);
    let mut due_at = Instant::now();
    loop {
        let epoch = sidecar.client.epoch();
        let is_asked_for = sidecar.is_in_doubt.swap(false, Relaxed);
        if !(is_asked_for || epoch != reconciled_epoch || Instant::now() >= due_at) {
            tokio::time::sleep(POLL).await;
            continue;
        }
        let began = Instant::now();
        let greeted = greet(sidecar, &mut greeting).await;
        // Until the service has answered once, there is nobody to reconcile with.
        if greeted.is_ok() && epoch.is_none() {
            due_at = Instant::now() + MIN_PAUSE;
            continue;
        }
        let result = match greeted {
            Ok(()) => reconcile(sidecar).await,
            Err(error) => Err(error),
        };
        sidecar.metrics.reconciles.count(&result);
        failures.note(&result);
        let mut pause = MIN_PAUSE;
        if result.is_ok() {
            (reconciled_epoch, due_at) = (epoch, Instant::now() + interval);
            pause = pause.max((began.elapsed() * REST_FACTOR).min(interval));
        } else {
            sidecar.inventory.lock().take_changes();
            sidecar.reconcile_soon();
        }
        tokio::time::sleep(pause).await;
    }
}

/// Learns which config the edge runs, and warns once of one that is unsafe or does not match.
async fn greet(sidecar: &Sidecar, last: &mut Option<Greeting>) -> anyhow::Result<()> {
    let greeting = sidecar.on_edge(|edge| edge.greet()).await?;
    sidecar.slices.set_size(greeting.slice_size);
    sidecar.setup.send_replace(Some(greeting.setup));
    if last.as_ref() != Some(&greeting)
        && let Some(warning) = greeting.warning(&sidecar.settings.digest())
    {
        tracing::warn!("{warning}");
    }
    *last = Some(greeting);
    Ok(())
}

async fn reconcile(sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
    sidecar.inventory.lock().track_changes();
    let listed = list(sidecar).await?;
    let held = {
        let mut inventory = sidecar.inventory.lock();
        inventory.replace_with(listed, SystemTime::now());
        inventory.track_changes();
        inventory.held_objects()
    };
    let objects = held.len();
    // Older news must not arrive after the list.
    sidecar.submit_commands(sidecar.reporter.flush().await?);
    let evictions = tokio::time::timeout(TIMEOUT, sidecar.client.reconcile(held)).await??;
    repeat_changes(sidecar);
    sidecar.submit_commands(evictions);
    tracing::info!(objects, "reconciled");
    Ok(())
}

/// The list may have undone what was reported while it was on its way, so that is reported again.
fn repeat_changes(sidecar: &Sidecar) {
    let admissions = sidecar.admissions.lock();
    let mut inventory = sidecar.inventory.lock();
    for key in inventory.take_changes() {
        if admissions.get(&key).is_some() {
            continue;
        }
        let held: Option<Held> = inventory.get(&key);
        for name in [key::as_expired(&key), key.clone()] {
            sidecar.reporter.note(match held {
                Some(held) if held.ledger_key(&key) == name => {
                    Event::already_held(name, 0, held.size)
                }
                _ => Event::lost(name, 0),
            });
        }
    }
}

async fn list(sidecar: &Arc<Sidecar>) -> anyhow::Result<Map<Key, Vec<StoredCopy>>> {
    let mut candidates = Candidates::default();
    if !sidecar.edge.can_list() {
        let in_ledger = ledger_keys(sidecar).await?;
        candidates.in_inventory = sidecar.inventory.lock().all_copies();
        let is_unknown = |key: &&Key| sidecar.inventory.lock().get(key).is_none();
        let unknown = in_ledger.iter().filter(is_unknown);
        candidates.only_in_ledger = unknown
            .filter_map(|key| sidecar.guess_locator(key))
            .collect();
    }
    let sidecar = Arc::clone(sidecar);
    let list = move || {
        let mut listed: Map<Key, Vec<StoredCopy>> = Map::default();
        for copy in sidecar.edge.list(&sidecar, candidates)? {
            if let Some(key) = sidecar.names.key(&copy.locator.edge_key) {
                let copies = listed.entry(key).or_default();
                if copies.iter().all(|known| known.slot != copy.slot) {
                    copies.push(copy);
                }
            }
        }
        Ok(listed)
    };
    tokio::task::spawn_blocking(list).await?
}

async fn ledger_keys(sidecar: &Sidecar) -> Result<Vec<Key>, Error> {
    let request = pb::ListHeldRequest {
        cache: sidecar.client.cache().into(),
    };
    let mut sync = sidecar.client.connection().sync();
    let mut pages = sync.list_held(request).await?.into_inner();
    let mut keys = Vec::new();
    while let Some(page) = pages.message().await? {
        for held in page.objects {
            if let Some(pb::object_ref::Name::Key(key)) = held.object.and_then(|one| one.name) {
                keys.push(Key::from(key));
            }
        }
    }
    keys.retain(|key| key::from_expired(key).is_none());
    Ok(keys)
}
