//! A run of calls to the real gRPC handlers. A call is a method's number, a two-byte length, and
//! that many bytes of a message.

use futures_util::StreamExt;
use prost::Message;
use tower::Service;

use super::sample;
use crate::{
    engine::Overrides,
    model::Key,
    server::{ClockSource, Config, bare_routes},
    wire::pb::{self, event::Kind},
};

/// In the order of the seeds.
const METHODS: [&str; 21] = [
    "CatalogService/PutVideo",
    "AdminService/PutCache",
    "SyncService/Watch",
    "DecisionService/Serve",
    "DecisionService/Admit",
    "DecisionService/Report",
    "AdminService/Replan",
    "DecisionService/Decide",
    "DecisionService/Evict",
    "SyncService/Reconcile",
    "SyncService/Ack",
    "DecisionService/ListCuePoints",
    "AdminService/GetPopularity",
    "AdminService/GetPlan",
    "AdminService/GetStats",
    "AdminService/GetCache",
    "AdminService/ListCaches",
    "CatalogService/GetVideo",
    "CatalogService/ListVideos",
    "CatalogService/DeleteVideo",
    "AdminService/DeleteCache",
];

const MOST_REPLIES: usize = 10_000;

/// Says whether every call succeeded.
pub fn run(mut input: &[u8]) -> bool {
    let config = Config {
        clock: ClockSource::Requests,
        caches: [("default".into(), Overrides::default())].into(),
        ..Config::default()
    };
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .build();
    runtime.expect("there is a runtime").block_on(async {
        let (mut routes, caller) = bare_routes(&config).await.expect("the config is sound");
        let (mut all_succeeded, mut watch) = (true, None);
        while let [method, low, high, rest @ ..] = input {
            let length = usize::from(u16::from_le_bytes([*low, *high])).min(rest.len());
            let (method, message) = (
                METHODS[usize::from(*method) % METHODS.len()],
                &rest[..length],
            );
            input = &rest[length..];

            let frame = [&[0][..], &(length as u32).to_be_bytes(), message].concat();
            let request =
                http::Request::post(format!("/cuepoint.v1.{method}")).extension(caller.clone());
            let request = request
                .body(axum::body::Body::from(frame))
                .expect("the request is sound");
            let Ok(response) = routes.call(request).await;
            let status = tonic::Status::from_header_map(response.headers());
            // Tokio reports a panic on a blocking thread as "task N panicked". The word alone proves
            // nothing, since an ordinary error may quote it from the fuzzer's input.
            let is_panic = |status: &tonic::Status| {
                status.message().starts_with("task ") && status.message().contains("panicked")
            };
            assert!(!status.as_ref().is_some_and(is_panic), "{status:?}");
            all_succeeded &= status.is_none();

            let body = axum::body::Body::new(response.into_body()).into_data_stream();
            if method == "SyncService/Watch" {
                watch = Some(body);
            } else {
                assert!(
                    body.take(MOST_REPLIES).count().await < MOST_REPLIES,
                    "{method} never ends"
                );
            }
        }
        drop(watch);
        all_succeeded
    })
}

pub fn seeds() -> Vec<Vec<u8>> {
    let named = |path: &str| Some(pb::ObjectRef::from(Key::new(path)));
    let video = || "a".to_owned();
    let events = [
        Kind::Filled(pb::Filled {
            object: named("/a/1"),
            size_bytes: 90,
            fetch_s: 0.1,
            ..Default::default()
        }),
        Kind::Hit(pb::Hit {
            object: named("/x"),
            session: "s".into(),
            size_bytes: 10,
            player: None,
        }),
        Kind::FillFailed(pb::FillFailed {
            object: named("/a/2"),
            generation: 0,
        }),
        Kind::Lost(pb::Lost {
            object: named("/a/3"),
            generation: 1,
        }),
        Kind::ViewerLeft(pb::ViewerLeft {
            session: "s".into(),
        }),
        Kind::Acknowledged(1),
    ];
    let serve = pb::ServeRequest {
        video: video(),
        position: Some(pb::serve_request::Position::PositionS(3.5)),
        max_shift_s: Some(9.0),
        time_s: Some(4000.0),
        ..Default::default()
    };
    let seed = |shadow: bool| {
        let overrides = Overrides {
            capacity: Some(700),
            shadow: Some(shadow),
            ..Overrides::default()
        };
        let all_settings = Overrides::from(&overrides.resolve().expect("the settings are sound"));
        let held = pb::HeldObject {
            object: named("/a/4"),
            size_bytes: 100,
            generation: 5,
        };
        let messages = [
            pb::PutVideoRequest {
                video: Some(sample::video().into()),
            }
            .encode_to_vec(),
            pb::PutCacheRequest {
                cache: String::new(),
                settings: Some((&all_settings).into()),
                ..Default::default()
            }
            .encode_to_vec(),
            Vec::new(),
            serve.encode_to_vec(),
            pb::AdmitRequest {
                object: named("/a/1"),
                size_bytes: 100,
                ..Default::default()
            }
            .encode_to_vec(),
            pb::ReportRequest {
                events: events
                    .clone()
                    .map(|kind| pb::Event { kind: Some(kind) })
                    .into(),
                batch_id: 1,
                ..Default::default()
            }
            .encode_to_vec(),
            Vec::new(),
            pb::DecideRequest {
                call: Some(pb::decide_request::Call::Serve(serve.clone())),
            }
            .encode_to_vec(),
            pb::EvictRequest {
                target: Some(pb::evict_request::Target::FreeBytes(1)),
                ..Default::default()
            }
            .encode_to_vec(),
            pb::ReconcileRequest {
                cache: String::new(),
                objects: vec![held],
                complete: true,
            }
            .encode_to_vec(),
            pb::AckRequest {
                cache: String::new(),
                sequences: vec![1],
            }
            .encode_to_vec(),
            pb::ListCuePointsRequest {
                video: video(),
                ..Default::default()
            }
            .encode_to_vec(),
            pb::GetPopularityRequest {
                video: video(),
                ..Default::default()
            }
            .encode_to_vec(),
            pb::GetPlanRequest {
                page_size: 1,
                page_token: "1".into(),
                ..Default::default()
            }
            .encode_to_vec(),
            Vec::new(),
            Vec::new(),
            Vec::new(),
            pb::GetVideoRequest {
                video: video(),
                ..Default::default()
            }
            .encode_to_vec(),
            Vec::new(),
            pb::DeleteVideoRequest { video: video() }.encode_to_vec(),
            pb::DeleteCacheRequest {
                cache: "default".into(),
            }
            .encode_to_vec(),
        ];
        let call = |(method, message): (u8, Vec<u8>)| {
            [
                &[method][..],
                &(message.len() as u16).to_le_bytes(),
                &message,
            ]
            .concat()
        };
        (0..).zip(messages).flat_map(call).collect()
    };
    vec![seed(false), seed(true)]
}
