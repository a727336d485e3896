use std::{fs, time::Duration};

use prost::Message;

use super::*;
use crate::{
    engine::{Cache, Overrides, Seek, Session, demand, snapshot::Restart},
    fuzzing::sample,
    model::{Catalog, Part, Time, fixtures::rendition},
};

fn load(records: &[Record], now: Option<Time>) -> Contents {
    let mut loader = Loader::new(now);
    records
        .iter()
        .for_each(|record| loader.add(record).unwrap());
    loader.finish().unwrap()
}

fn checkpoint_of(mut cache: Cache) -> Record {
    Record::checkpoint("default", &mut cache)
}

fn restore(mut contents: Contents) -> Cache {
    Cache::restore(
        contents.checkpoints.remove("default").unwrap(),
        Restart::Clean,
    )
}

fn first_video(catalog: &Catalog) -> crate::model::VideoSpec {
    catalog.videos_after("").next().unwrap().to_spec()
}

#[test]
fn restored_cache_gives_the_same_checkpoint() {
    let records = sample::records();
    assert_eq!(
        Some(&checkpoint_of(restore(load(&records, None)))),
        records.last()
    );
}

#[test]
fn wrong_clock_at_a_restart_fades_nothing_and_fires_no_timeout() {
    let mut expected = restore(load(&sample::records(), None));
    for now in [Time(-5), Time::ZERO + Duration::from_hours(1_000_000)] {
        let mut cache = restore(load(&sample::records(), Some(now)));
        cache.tick(now + Duration::from_micros(1));
        assert_eq!(cache.occupancy(), expected.occupancy());
        assert!((demand(&mut cache)[0].1.starts - demand(&mut expected)[0].1.starts).abs() < 1e-9);
        assert!(!cache.is_round_due(now));
    }
}

#[test]
fn video_deleted_after_the_checkpoint_is_evicted_at_the_restart() {
    let mut records = sample::records();
    let before = restore(load(&records, None)).occupancy();
    records.retain(|record| record.kind() != Kind::Video);
    let cache = restore(load(&records, None));
    assert_eq!(cache.occupancy().objects, 1, "the plain object stays");
    assert_eq!(
        cache.occupancy().backlog,
        before.backlog + before.objects - 1
    );
}

#[test]
fn records_of_any_size_come_back_and_deleted_ones_do_not() {
    let folder = tempfile::tempdir().unwrap();
    let video = |id, gops| {
        crate::model::Video::new(&crate::model::fixtures::video_spec(id, &vec![9; gops])).unwrap()
    };
    let mut store = Store::lock(folder.path()).unwrap();
    let defaults = Record::settings(Kind::Cache, "c", &Default::default());
    store
        .write(&[
            Record::video(video("a", 40_000).to_spec()),
            Record::video(video("b", 1).to_spec()),
            defaults,
        ])
        .unwrap();
    store
        .write(&[
            Record::video(video("a", 20_000).to_spec()),
            Record::deleted(Kind::Video, "b"),
        ])
        .unwrap();
    drop(store);

    let contents = Store::lock(folder.path()).unwrap().load(None).unwrap();
    assert_eq!(first_video(&contents.catalog), video("a", 20_000).to_spec());
    assert_eq!(
        (contents.catalog.video_count(), contents.caches.len()),
        (1, 1)
    );
}

/// Either the damage is noticed, or it lay in bytes that hold nothing.
#[test]
fn damaged_store_is_refused_and_left_untouched() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cuepoint.redb");
    let mut store = Store::lock(folder.path()).unwrap();
    store.write(&sample::records()).unwrap();
    let as_after_a_crash = fs::read(&path).unwrap();
    drop(store);

    let expected = checkpoint_of(restore(load(&sample::records(), None)));
    let store = Store::lock(folder.path()).unwrap();
    for sound in [fs::read(&path).unwrap(), as_after_a_crash] {
        let in_use: Vec<usize> = (0..sound.len())
            .filter(|&offset| sound[offset] != 0)
            .collect();
        let flipped = in_use.iter().step_by(in_use.len() / 40).map(|&offset| {
            let mut bytes = sound.clone();
            bytes[offset] ^= 0x55;
            bytes
        });
        let cut = [0, 100, sound.len() / 2].map(|length| sound[..length].to_vec());
        let mut refusals = 0;
        for damaged in flipped.chain(cut) {
            fs::write(&path, &damaged).unwrap();
            match store.load(None) {
                Ok(contents) => assert_eq!(checkpoint_of(restore(contents)), expected),
                Err(error) => refusals += usize::from(error.to_string().contains("is damaged")),
            }
            assert!(fs::read(&path).unwrap() == damaged);
        }
        assert!(refusals >= 5, "{refusals}");
    }
}

#[test]
fn newer_store_is_refused_as_newer() {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::lock(folder.path()).unwrap();
    let meta = Meta {
        format_version: FORMAT_VERSION + 1,
        ..Meta::default()
    };
    store
        .write(&[Record {
            value: Some(meta.encode_to_vec()),
            ..Record::meta(true, 0)
        }])
        .unwrap();
    let error = store.load(None).unwrap_err().to_string();
    assert!(
        error.contains("left untouched: it has format 2") && !error.contains("damaged"),
        "{error}"
    );
}

#[test]
fn backup_that_is_cut_or_changed_anywhere_restores_nothing() {
    let mut file = Vec::new();
    backup::write(&mut file, sample::records().into_iter().map(Ok)).unwrap();
    // The first ten bytes are gzip's header, most of which means nothing.
    for offset in 10..file.len() {
        let mut changed = file.clone();
        changed[offset] ^= 0xff;
        assert!(backup::read(&changed[..], |_| Ok(())).is_err(), "{offset}");
        assert!(
            backup::read(&file[..offset], |_| Ok(())).is_err(),
            "{offset}"
        );
    }

    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::lock(folder.path()).unwrap();
    assert!(backup::restore(&file[..file.len() - 1], &mut store).is_err());
    assert_eq!(
        fs::read_dir(folder.path()).unwrap().count(),
        1,
        "only the lock"
    );
    backup::restore(&file[..], &mut store).unwrap();
    assert_eq!(
        first_video(&store.load(None).unwrap().catalog),
        first_video(&load(&sample::records(), None).catalog)
    );
}

#[test]
fn bookings_of_one_instant_keep_their_order_and_their_shares() {
    let overrides = Overrides {
        origin_capacity: Some(800),
        queue_limit: Some(3),
        ..Overrides::default()
    };
    let mut cache = Cache::new(overrides.resolve().unwrap(), 1, Time::ZERO);
    let gop = Part::new(&rendition("a", &[100; 10]), 0);
    for viewer in ["ann", "bob", "cy", "di"] {
        cache.serve(Time::ZERO, &Seek::new(gop.clone(), Session::named(viewer)));
    }
    let (_, bytes) = checkpoint::encode(&mut cache);
    let decoded = checkpoint::decode(&bytes, &Catalog::default(), None).unwrap();
    assert_eq!(
        (decoded.bookings.len(), decoded.bookings),
        (4, cache.bookings())
    );
}
