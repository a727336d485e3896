//! What players fetch through the edge: where to start, the list of cue points, and the script that
//! snaps seeks to them.

use std::{sync::Arc, time::Duration};

use axum::{
    Json,
    extract::{Query, RawQuery, State, rejection::QueryRejection},
    response::{IntoResponse, Response},
};
use http::{HeaderMap, StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};
use tonic::{Code, Status};
use url::{Position, Url};

use super::{Sidecar, key, stored_copy};
use crate::{
    manifest::rendition_id,
    wire::{self, pb},
};

const DEADLINE: Duration = Duration::from_millis(200);

#[derive(Deserialize)]
pub struct PlayerRequest {
    /// The path or URL of the video's manifest.
    manifest: String,
    /// An HLS media playlist's path or URL.
    playlist: Option<String>,
    /// A DASH representation's id.
    #[serde(default)]
    rendition: String,
    #[serde(default)]
    position: f64,
    max_shift: Option<f64>,
}

impl PlayerRequest {
    /// The ids under which the sidecar registered the video and the rendition.
    fn ids(&self, sidecar: &Sidecar, headers: &HeaderMap) -> Result<(String, String), Status> {
        let ids = || -> anyhow::Result<_> {
            let site: Url = format!("http://{}/", stored_copy::header(headers, "host")).parse()?;
            // Whatever host a URL names, a viewer asks only about the one that it came through.
            let manifest = site.join(&site.join(&self.manifest)?[Position::BeforePath..])?;
            let playlist = self
                .playlist
                .as_ref()
                .map(|playlist| manifest.join(playlist))
                .transpose()?;
            let rendition = playlist.map(|playlist| rendition_id(&manifest, &playlist));
            let rendition = rendition.as_ref().unwrap_or(&self.rendition);

            let (redactor, facts) = (&sidecar.names.redactor, &sidecar.facts);
            let host = key::without_port(site.authority());
            let uri = &manifest[Position::BeforePath..Position::AfterQuery];
            let as_spelled = || facts.unsigned(&redactor.redact(&format!("{host}{uri}")));
            let video = facts.id_behind(host, uri).unwrap_or_else(as_spelled);
            Ok((video, redactor.redact(rendition)))
        };
        ids().map_err(|error| Status::invalid_argument(format!("manifest: {error}")))
    }
}

pub async fn serve(
    State(sidecar): State<Arc<Sidecar>>,
    Query(asked): Query<PlayerRequest>,
    headers: HeaderMap,
) -> Response {
    let undecided = json!({ "mode": "undecided", "position_s": asked.position });
    let ask = async {
        let (video, rendition) = asked.ids(&sidecar, &headers)?;
        let request = pb::ServeRequest {
            cache: sidecar.client.cache().into(),
            video,
            rendition,
            position: Some(pb::serve_request::Position::PositionS(asked.position)),
            session: sidecar.sessions.in_headers(&headers).session,
            max_shift_s: asked.max_shift,
            ..Default::default()
        };
        let start = sidecar
            .client
            .connection()
            .decisions()
            .serve(request)
            .await?
            .into_inner();
        let (mode, position_s) = match start.mode() {
            pb::ServeMode::Immediate => ("immediate", asked.position),
            pb::ServeMode::EarlyStart => ("early_start", start.start_s),
            pb::ServeMode::Wait => ("wait", asked.position),
            pb::ServeMode::Queued => ("queued", asked.position),
            pb::ServeMode::Refused => ("refused", asked.position),
            pb::ServeMode::Unspecified => return Ok(undecided.clone()),
        };
        Ok(json!({ "mode": mode, "position_s": position_s, "wait_s": start.wait_s }))
    };
    reply(ask, undecided.clone()).await
}

pub async fn cue_points(
    State(sidecar): State<Arc<Sidecar>>,
    asked: Result<Query<PlayerRequest>, QueryRejection>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    let ask = async {
        let mut request = played(&sidecar, &query.unwrap_or_default(), &headers);
        match asked {
            Ok(asked) => (request.video, request.rendition) = asked.ids(&sidecar, &headers)?,
            Err(_) if !request.played_paths.is_empty() => {}
            Err(refusal) => return Err(Status::invalid_argument(refusal.body_text())),
        }
        let list = sidecar
            .client
            .connection()
            .decisions()
            .list_cue_points(request)
            .await?
            .into_inner();
        let run = |run: &pb::CueRun| json!({ "start_s": run.start_s, "last_start_s": run.last_start_s, "end_s": run.end_s });
        Ok(json!({
            "runs": list.runs.iter().map(run).collect::<Vec<_>>(),
            "end_s": list.end_s,
            "max_shift_s": list.max_shift_s,
        }))
    };
    reply(ask, json!({ "runs": [] })).await
}

/// Names a video by the paths that its player has asked for, which are the query's `played` values.
fn played(sidecar: &Sidecar, query: &str, headers: &HeaderMap) -> pb::ListCuePointsRequest {
    let (facts, host) = (&sidecar.facts, stored_copy::header(headers, "host"));
    let values = url::form_urlencoded::parse(query.as_bytes());
    let uris: Vec<_> = values
        .filter_map(|(name, uri)| (name == "played").then_some(uri))
        .take(wire::PLAYED_PATHS)
        .collect();
    let role = (uris.iter()).find_map(|uri| facts.role(&facts.id_behind(host, uri)?));
    let key_path = |uri: &str| {
        let as_spelled = format!("{}{uri}", key::without_port(host));
        let near = role.as_ref().map_or(&as_spelled, |role| &role.video);
        let route = sidecar.routes.lock().to(near);
        let name = route.name_of(host, uri, sidecar.unkeyed());
        Some(sidecar.names.key(&name)?.path)
    };
    let played_paths: Vec<String> = uris.iter().filter_map(|uri| key_path(uri)).collect();
    let (video, rendition) = role.map(|it| (it.video, it.rendition)).unwrap_or_default();
    pb::ListCuePointsRequest {
        cache: sidecar.client.cache().into(),
        video,
        rendition,
        played_paths,
    }
}

pub async fn snap_script() -> Response {
    let headers = [
        (header::CONTENT_TYPE, "text/javascript"),
        (header::CACHE_CONTROL, "max-age=3600"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, include_str!("snap.js")).into_response()
}

/// Fails open. A viewer is told of its own mistakes, and of nothing else about the service.
async fn reply(ask: impl Future<Output = Result<Value, Status>>, fallback: Value) -> Response {
    let (status, body) = match tokio::time::timeout(DEADLINE, ask).await {
        Ok(Ok(body)) => (StatusCode::OK, body),
        Ok(Err(refusal)) if refusal.code() == Code::InvalidArgument => (
            StatusCode::BAD_REQUEST,
            json!({ "error": refusal.message() }),
        ),
        _ => (StatusCode::OK, fallback),
    };
    let headers = [
        (header::CACHE_CONTROL, "no-store"),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (status, headers, Json(body)).into_response()
}
