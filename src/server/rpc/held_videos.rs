//! `ListHeldVideos`: how much of each video a cache holds.

use super::{
    paging::{page, page_size},
    parse, pins,
};
use crate::{
    engine,
    model::{Part, Video},
    server::state::{cache_handle::CacheHandle, node::Node},
    wire::pb,
};

/// It may block.
pub fn list(
    node: &Node,
    handle: &CacheHandle,
    request: &pb::ListHeldVideosRequest,
) -> Result<pb::ListHeldVideosResponse, tonic::Status> {
    if !request.video.is_empty() {
        let video = parse::video(&node.catalog.read(), &request.video)?.clone();
        return Ok(pb::ListHeldVideosResponse {
            videos: vec![describe(handle, &video)],
            next_page_token: String::new(),
        });
    }
    let held = engine::held_videos(&mut handle.throttled()).into_iter();
    let later = held.filter(|id| **id > *request.page_token);
    let videos = later.filter_map(|id| node.catalog.read().video(&id).cloned());
    let (videos, next_page_token) =
        page(videos, page_size(request.page_size), |it| it.id.to_string());
    Ok(pb::ListHeldVideosResponse {
        videos: videos.iter().map(|it| describe(handle, it)).collect(),
        next_page_token,
    })
}

fn describe(handle: &CacheHandle, video: &Video) -> pb::HeldVideo {
    let parts = video.parts();
    let (hits, pins) = handle.read(|cache| {
        let pins = cache.pins().iter().filter(|pin| pin.video == video.id);
        (cache.hits_on(video), Vec::from_iter(pins.cloned()))
    });
    pb::HeldVideo {
        video: video.id.to_string(),
        size_bytes: parts.iter().map(Part::size).sum(),
        held_bytes: engine::held_bytes(&mut handle.throttled(), &parts),
        hits,
        pins: pins.iter().map(|pin| pins::describe(handle, pin)).collect(),
    }
}
