//! A long video, a page of GOPs at a time.

use tonic::Status;

use crate::model::{Fingerprint, Invalid, Video, VideoSpec};

/// Returns the page and the token for the next, which is empty after the last.
pub fn of(video: &Video, most_gops: u32, token: &str) -> Result<(VideoSpec, String), Status> {
    let contents: Vec<u64> = video.renditions.iter().map(|it| it.content.0).collect();
    let edition = format!("{:x}", Fingerprint(0).then(&contents).0);
    let (first, mut first_gop) = place(token, &edition)?;
    let mut room = if most_gops == 0 {
        usize::MAX
    } else {
        most_gops as usize
    };
    let mut next = String::new();
    let mut page = VideoSpec {
        id: video.id.to_string(),
        version: video.version.to_string(),
        live: video.live,
        renditions: Vec::new(),
    };
    for (number, rendition) in video.renditions.iter().enumerate().skip(first) {
        let first_gop = std::mem::take(&mut first_gop).min(rendition.gop_count());
        let count = room.min((rendition.gop_count() - first_gop) as usize);
        let end = first_gop + count as u32;
        if count > 0 || rendition.gop_count() == 0 {
            page.renditions.push(rendition.to_spec_of(first_gop..end));
        }
        room -= count;
        if end < rendition.gop_count() {
            next = format!("{edition}.{number}.{end}");
            break;
        }
    }
    Ok((page, next))
}

/// The rendition and the GOP that a token stands for.
fn place(token: &str, edition: &str) -> Result<(usize, u32), Status> {
    let malformed = || Invalid::new("page_token", "is not from an earlier reply").into();
    match Vec::from_iter(token.splitn(3, '.'))[..] {
        [""] => Ok((0, 0)),
        [given, _, _] if given != edition => Err(Status::aborted(
            "page_token: the video has changed; begin again",
        )),
        [_, rendition, gop] => rendition
            .parse()
            .ok()
            .zip(gop.parse().ok())
            .ok_or_else(malformed),
        _ => Err(malformed()),
    }
}
