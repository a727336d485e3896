//! Short ways to write requests and read replies.

use std::{fmt::Debug, time::Duration};

use tonic::{Code, Status, Streaming};

use crate::pb::{self, event::Kind};

pub fn key(path: &str) -> Option<pb::Key> {
    Some(pb::Key {
        path: path.into(),
        range: None,
    })
}

pub fn named(path: &str) -> Option<pb::ObjectRef> {
    Some(pb::ObjectRef {
        name: key(path).map(pb::object_ref::Name::Key),
    })
}

/// One rendition, "main", with GOPs of one second and 100 bytes under the keys `/<id>/<index>`.
pub fn video(id: &str, gops: u32) -> pb::Video {
    let gop = |index| pb::Gop {
        key: key(&format!("/{id}/{index}")),
        duration_s: 1.0,
        size_bytes: 100,
        ..Default::default()
    };
    let rendition = pb::Rendition {
        id: "main".into(),
        kind: pb::MediaKind::Video.into(),
        gops: (0..gops).map(gop).collect(),
        ..Default::default()
    };
    pb::Video {
        id: id.into(),
        renditions: vec![rendition],
        ..Default::default()
    }
}

pub fn seek(video: &str, position_s: f64) -> pb::ServeRequest {
    pb::ServeRequest {
        video: video.into(),
        position: Some(pb::serve_request::Position::PositionS(position_s)),
        ..Default::default()
    }
}

pub fn miss(path: &str) -> pb::AdmitRequest {
    pb::AdmitRequest {
        object: named(path),
        ..Default::default()
    }
}

pub fn hit(path: &str) -> Kind {
    Kind::Hit(pb::Hit {
        object: named(path),
        ..Default::default()
    })
}

pub fn filled(path: &str, generation: u64, size_bytes: u64) -> Kind {
    Kind::Filled(pb::Filled {
        object: named(path),
        generation,
        size_bytes,
        ..Default::default()
    })
}

pub fn report(events: impl IntoIterator<Item = Kind>) -> pb::ReportRequest {
    let events = events
        .into_iter()
        .map(|kind| pb::Event { kind: Some(kind) });
    pb::ReportRequest {
        events: events.collect(),
        ..Default::default()
    }
}

pub fn put_cache(name: &str, settings: pb::CacheSettings) -> pb::PutCacheRequest {
    pb::PutCacheRequest {
        cache: name.into(),
        settings: Some(settings),
        ..Default::default()
    }
}

pub fn paths(commands: &[pb::Command]) -> Vec<String> {
    commands
        .iter()
        .map(|command| command.key.clone().unwrap().path)
        .collect()
}

pub async fn next_commands(
    watch: &mut Streaming<pb::WatchResponse>,
    count: usize,
) -> Vec<pb::Command> {
    let mut commands = Vec::new();
    while commands.len() < count {
        let reply = tokio::time::timeout(Duration::from_mins(1), watch.message()).await;
        commands.extend(reply.expect("no command came").unwrap().unwrap().commands);
    }
    commands
}

#[track_caller]
pub fn assert_refused(reply: Result<impl Debug, Status>, code: Code, field: &str) {
    let status = reply.unwrap_err();
    assert_eq!(
        (status.code(), status.message().split(": ").next()),
        (code, Some(field)),
        "{status}"
    );
}
