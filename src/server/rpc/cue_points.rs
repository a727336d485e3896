//! `ListCuePoints`: finds the renditions that a player means, and where they start without a wait.

use std::sync::Arc;

use tonic::Status;

use super::parse;
use crate::{
    model::{Catalog, Invalid, Key, MediaKind, Rendition},
    server::{auth::Caller, state::node::Node},
    wire::{self, pb},
};

pub fn list(
    node: &Node,
    caller: &Caller,
    request: &pb::ListCuePointsRequest,
) -> Result<pb::ListCuePointsResponse, Status> {
    let handle = node.cache(caller, &request.cache)?;
    let (rendition, sound) = renditions(&node.catalog.read(), request)?;
    let video = node.catalog.read().video(&rendition.video).cloned();
    let (runs, max_shift) = handle.read(|cache| {
        let along = Vec::from_iter(sound.or_else(|| cache.usual_sound(&rendition, &video?)));
        // In shadow mode the cue points are only simulated, so no player may snap to them.
        let runs = (!cache.settings().shadow).then(|| cache.cue_points(&rendition, &along));
        (runs, cache.worthwhile_shift(&rendition))
    });
    let runs = runs.into_iter().flatten().map(|run| pb::CueRun {
        first_gop: *run.start(),
        last_gop: *run.end(),
        start_s: rendition.start_of(*run.start()).as_secs_f64(),
        last_start_s: rendition.start_of(*run.end()).as_secs_f64(),
        end_s: rendition.start_of(run.end() + 1).as_secs_f64(),
    });
    Ok(pb::ListCuePointsResponse {
        runs: runs.collect(),
        end_s: if rendition.live {
            0.0
        } else {
            rendition.end().as_secs_f64()
        },
        max_shift_s: max_shift.as_secs_f64(),
    })
}

/// The rendition whose GOPs are listed, and the sound that the player is known to play with it.
fn renditions(
    catalog: &Catalog,
    request: &pb::ListCuePointsRequest,
) -> Result<(Arc<Rendition>, Option<Arc<Rendition>>), Status> {
    let (count, limit) = (request.played_paths.len(), wire::PLAYED_PATHS);
    if count > limit {
        let problem = format!("has {count} items; the limit is {limit}");
        return Err(Invalid::new("played_paths", problem).into());
    }
    let played: Vec<Arc<Rendition>> = (request.played_paths.iter())
        .filter_map(|path| rendition_with(catalog, &request.video, path))
        .collect();
    let newest = |kind| {
        let mut of_kind = played.iter().filter(|one| one.kind == kind);
        of_kind.find(|one| one.video == played[0].video).cloned()
    };
    Ok(match (newest(MediaKind::Video), newest(MediaKind::Audio)) {
        (Some(picture), sound) => (picture, sound),
        (None, Some(sound)) => (sound, None),
        (None, None) if count > 0 && request.video.is_empty() => {
            return Err(Status::not_found("played_paths: none is in the catalogue"));
        }
        (None, None) => {
            let video = parse::video(catalog, &request.video)?;
            let named = parse::rendition(video, &request.rendition)?;
            (Arc::clone(named), None)
        }
    })
}

/// The rendition that lists this key, or else the video's rendition whose GOPs are ranges of it.
fn rendition_with(catalog: &Catalog, video: &str, path: &str) -> Option<Arc<Rendition>> {
    if let Some(part) = catalog.resolve(Key::new(path)).part() {
        return Some(Arc::clone(&part.rendition));
    }
    let mut renditions = catalog.video(video)?.renditions.iter();
    let is_in_file = |one: &&Arc<Rendition>| one.gop_count() > 0 && one.key(0).path() == path;
    renditions.find(is_in_file).cloned()
}
