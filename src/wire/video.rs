//! Videos on the wire.

use super::pb;
use crate::model::{
    Bytes, GopSpec, InitSpec, Invalid, Key, MediaKind, RenditionSpec, Size, VideoSpec, seconds,
};

impl From<VideoSpec> for pb::Video {
    fn from(video: VideoSpec) -> Self {
        Self {
            id: video.id,
            renditions: video.renditions.into_iter().map(Into::into).collect(),
            live: video.live,
            version: video.version,
        }
    }
}

impl From<RenditionSpec> for pb::Rendition {
    fn from(rendition: RenditionSpec) -> Self {
        let gop = |gop: GopSpec| pb::Gop {
            key: Some(gop.key.into()),
            duration_s: gop.duration.as_secs_f64(),
            size_bytes: gop.size.bytes(),
            size_estimated: gop.size.is_estimated(),
            size_measured: matches!(gop.size, Size::Measured(_)),
            continuation: gop.is_continuation,
        };
        let init = |init: InitSpec| pb::InitObject {
            key: Some(init.key.into()),
            first_gop: init.first_gop,
            size_bytes: init.size.bytes(),
            size_estimated: init.size.is_estimated(),
            size_measured: matches!(init.size, Size::Measured(_)),
        };
        let kind = match rendition.kind {
            MediaKind::Video => pb::MediaKind::Video,
            MediaKind::Audio => pb::MediaKind::Audio,
            MediaKind::Other => pb::MediaKind::Other,
        };
        Self {
            id: rendition.id,
            gops: rendition.gops.into_iter().map(gop).collect(),
            inits: rendition.inits.into_iter().map(init).collect(),
            kind: kind.into(),
            bandwidth_bps: rendition.bandwidth_bps,
            start_s: rendition.start.as_secs_f64(),
            depends_on: rendition.depends_on.unwrap_or_default(),
            revenue: rendition.revenue,
        }
    }
}

impl TryFrom<pb::Video> for VideoSpec {
    type Error = Invalid;

    fn try_from(video: pb::Video) -> Result<Self, Invalid> {
        Ok(Self {
            id: video.id,
            version: video.version,
            live: video.live,
            renditions: each("renditions", video.renditions, rendition)?,
        })
    }
}

fn rendition(rendition: pb::Rendition) -> Result<RenditionSpec, Invalid> {
    let kind = match pb::MediaKind::try_from(rendition.kind) {
        Ok(pb::MediaKind::Unspecified | pb::MediaKind::Video) => MediaKind::Video,
        Ok(pb::MediaKind::Audio) => MediaKind::Audio,
        Ok(pb::MediaKind::Other) => MediaKind::Other,
        Err(unknown) => return Err(Invalid::new("kind", unknown.to_string())),
    };
    let gop = |gop: pb::Gop| {
        let (key, size) = key_and_size(
            gop.key,
            gop.size_bytes,
            gop.size_estimated,
            gop.size_measured,
        );
        let duration = seconds("duration_s", gop.duration_s)?;
        Ok(GopSpec {
            key,
            duration,
            size,
            is_continuation: gop.continuation,
        })
    };
    let init = |init: pb::InitObject| {
        let (key, size) = key_and_size(
            init.key,
            init.size_bytes,
            init.size_estimated,
            init.size_measured,
        );
        let first_gop = init.first_gop;
        InitSpec {
            key,
            first_gop,
            size,
        }
    };
    Ok(RenditionSpec {
        id: rendition.id,
        kind,
        bandwidth_bps: rendition.bandwidth_bps,
        start: seconds("start_s", rendition.start_s)?,
        depends_on: Some(rendition.depends_on).filter(|id| !id.is_empty()),
        revenue: rendition.revenue,
        gops: each("gops", rendition.gops, gop)?,
        inits: rendition.inits.into_iter().map(init).collect(),
    })
}

fn key_and_size(key: Option<pb::Key>, size: Bytes, estimated: bool, measured: bool) -> (Key, Size) {
    let key = Key::from(key.unwrap_or_default());
    let size = match key.range {
        Some(range) if size == 0 => Size::Exact(range.length),
        _ if estimated => Size::Estimated(size),
        _ if measured => Size::Measured(size),
        _ => Size::Exact(size),
    };
    (key, size)
}

fn each<A, B>(
    field: &str,
    items: Vec<A>,
    convert: impl Fn(A) -> Result<B, Invalid>,
) -> Result<Vec<B>, Invalid> {
    let convert = |(index, item)| convert(item).map_err(|e| e.within(format!("{field}[{index}]")));
    items.into_iter().enumerate().map(convert).collect()
}
