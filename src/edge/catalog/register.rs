//! Puts an imported video into the service's catalogue, unless that would change nothing.

use tonic::Code;

use super::reader::Reading;
use crate::{
    client::Error,
    edge::Sidecar,
    model::{Fingerprint, Key, Size, VideoSpec},
    wire::pb,
};

/// Tells the sidecar's versions from those that an operator gave to `cuepoint import`.
const VERSION_PREFIX: &str = "validators-";

/// A version that changes with the manifests' validators. It is stored with the video, so a new
/// encoding is noticed across a restart of the sidecar.
pub fn version(readings: &[(String, Reading)]) -> String {
    let stable = readings.iter().filter(|(_, reading)| !reading.is_signed);
    let mut digests: Vec<u64> = stable
        .filter_map(|(_, reading)| reading.validator.digest)
        .collect();
    if digests.is_empty() {
        return String::new();
    }
    digests.sort_unstable();
    digests.dedup();
    let bytes: Vec<u8> = digests.into_iter().flat_map(u64::to_le_bytes).collect();
    format!("{VERSION_PREFIX}{:016x}", Fingerprint::of(&[&bytes]).0)
}

/// With `compares_version`, another version counts as a change even if the segments look the same.
pub async fn register(
    sidecar: &Sidecar,
    video: VideoSpec,
    compares_version: bool,
) -> anyhow::Result<()> {
    let mut catalog = sidecar.client.connection().catalog();
    let request = pb::GetVideoRequest {
        video: video.id.clone(),
        ..Default::default()
    };
    let known = match catalog.get_video(request).await {
        Ok(reply) => reply.into_inner().video.map(VideoSpec::try_from),
        Err(status) if status.code() == Code::NotFound => None,
        Err(status) => return Err(Error::from(status).into()),
    };
    if let Some(known) = known.transpose()? {
        let are_comparable = [&known, &video].map(|one| one.version.starts_with(VERSION_PREFIX));
        let is_new_version =
            compares_version && are_comparable == [true; 2] && known.version != video.version;
        if !is_new_version && outline(sidecar, known) == outline(sidecar, video.clone()) {
            return Ok(());
        }
    }
    tracing::info!(video = video.id, "registering a video");
    let request = pb::PutVideoRequest {
        video: Some(video.into()),
    };
    catalog.put_video(request).await.map_err(Error::from)?;
    Ok(())
}

/// What a manifest says of a video. Measured sizes and one viewer's signatures are no reason to
/// replace it, which would evict its objects.
fn outline(sidecar: &Sidecar, mut video: VideoSpec) -> VideoSpec {
    let blur = |key: &mut Key, size: &mut Size| {
        let unsigned = sidecar.facts.unsigned(&key.path);
        if unsigned != key.path {
            key.path = format!("{unsigned} signed");
        }
        *size = Size::Estimated(1);
    };
    video.version.clear();
    for rendition in &mut video.renditions {
        for gop in &mut rendition.gops {
            blur(&mut gop.key, &mut gop.size);
        }
        for init in &mut rendition.inits {
            blur(&mut init.key, &mut init.size);
        }
    }
    video
}
