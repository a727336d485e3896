//! Small videos and settings for tests.

use std::{sync::Arc, time::Duration};

use proptest::test_runner::{Config, RngSeed};

use super::*;

/// One rendition, "main", with GOPs of one second under the keys `/<id>/<index>`.
pub fn video_spec(id: &str, sizes: &[Bytes]) -> VideoSpec {
    let gop = |(index, &size)| GopSpec {
        key: Key::new(format!("/{id}/{index}")),
        duration: Duration::from_secs(1),
        size: Size::Exact(size),
        is_continuation: false,
    };
    VideoSpec {
        id: id.into(),
        renditions: vec![RenditionSpec {
            id: "main".into(),
            gops: sizes.iter().enumerate().map(gop).collect(),
            ..RenditionSpec::default()
        }],
        ..VideoSpec::default()
    }
}

pub fn first_rendition(spec: &VideoSpec) -> Arc<Rendition> {
    Video::new(spec).unwrap().renditions.remove(0)
}

pub fn rendition(id: &str, sizes: &[Bytes]) -> Arc<Rendition> {
    first_rendition(&video_spec(id, sizes))
}

/// The paper's scores, on a link that carries 100 bytes a second.
pub fn rules(prefix_gops: u32) -> StartRules {
    StartRules {
        prefix_gops,
        link: Link {
            rate_bps: 800,
            latency: Duration::ZERO,
        },
        max_shift: Duration::from_mins(1),
        satisfaction: Satisfaction::PAPER,
    }
}

/// The same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(7470),
        failure_persistence: None,
        ..Config::default()
    }
}

/// Renditions "high", "low" and "sound" of 100 GOPs, under the keys `/<rendition>/<index>`.
pub fn video_with_sound() -> Video {
    let rendition = |(id, kind): (&str, MediaKind)| RenditionSpec {
        id: id.into(),
        kind,
        ..video_spec(id, &[100; 100]).renditions.remove(0)
    };
    let renditions = [
        ("high", MediaKind::Video),
        ("low", MediaKind::Video),
        ("sound", MediaKind::Audio),
    ];
    let spec = VideoSpec {
        renditions: renditions.map(rendition).into(),
        ..video_spec("film", &[])
    };
    Video::new(&spec).unwrap()
}
