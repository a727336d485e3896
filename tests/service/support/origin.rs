//! An origin: the files of a folder, with byte ranges, a redirect and a throttle, or a script.

use std::{fs, path::Path, sync::Arc, time::Duration};

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::Request,
    response::{IntoResponse, Redirect, Response},
    serve::ListenerExt,
};
use futures_util::{StreamExt, stream};
use http::{StatusCode, header};
use parking_lot::Mutex;
use tokio::{runtime::Runtime, task::spawn_blocking};

pub struct Origin {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
    runtime: Option<Runtime>,
}

impl Origin {
    /// `/moved/PATH` redirects to `/PATH`.
    pub fn serve(folder: &Path) -> Self {
        Self::throttled(folder, Duration::ZERO, f64::INFINITY)
    }

    pub fn throttled(folder: &Path, latency: Duration, bytes_per_second: f64) -> Self {
        let folder = folder.to_owned();
        Self::start(move |request| {
            let response = respond(&folder, &request);
            async move {
                pause(latency).await;
                throttle(response, bytes_per_second).await
            }
        })
    }

    /// The script may block, to make the origin slow.
    pub fn scripted(script: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Self {
        let script = Arc::new(script);
        Self::start(move |request| {
            let script = Arc::clone(&script);
            async { spawn_blocking(move || script(&request)).await.unwrap() }
        })
    }

    /// An origin that some other program is.
    pub fn at(url: String) -> Self {
        Self {
            url,
            requests: Arc::default(),
            runtime: None,
        }
    }

    pub fn start<F: Future<Output = Response> + Send + 'static>(
        handle: impl Fn(Request) -> F + Clone + Send + Sync + 'static,
    ) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let log = Arc::clone(&requests);
        let router = Router::new().fallback(move |request: Request| {
            let has_secret = request.headers().contains_key("x-secret");
            let secret = if has_secret { " with the secret" } else { "" };
            log.lock()
                .push(format!("{} {}{secret}", request.method(), request.uri()));
            handle(request)
        });
        let runtime = Runtime::new().unwrap();
        runtime.spawn(async {
            axum::serve(
                tokio::net::TcpListener::from_std(listener)?
                    .tap_io(|socket| socket.set_nodelay(true).unwrap()),
                router,
            )
            .await
        });
        Self {
            url,
            requests,
            runtime: Some(runtime),
        }
    }

    /// Each request so far, as `GET /path`.
    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().clone()
    }

    /// How many requests so far had `part` in them.
    pub fn count(&self, part: &str) -> usize {
        let requests = self.requests.lock();
        requests.iter().filter(|one| one.contains(part)).count()
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// Tokio's timer is too coarse for a scaled-down link.
async fn pause(time: Duration) {
    if !time.is_zero() {
        spawn_blocking(move || std::thread::sleep(time))
            .await
            .unwrap();
    }
}

/// The second half of the body comes when the link would have carried all of it.
async fn throttle(response: Response, bytes_per_second: f64) -> Response {
    let (mut head, body) = response.into_parts();
    let mut first = to_bytes(body, usize::MAX).await.unwrap();
    head.headers
        .insert(header::CONTENT_LENGTH, first.len().into());
    head.headers.insert(
        header::ACCESS_CONTROL_ALLOW_ORIGIN,
        http::HeaderValue::from_static("*"),
    );
    let time = Duration::from_secs_f64(first.len() as f64 / bytes_per_second);
    let second = first.split_off(first.len() / 2);
    let halves =
        stream::iter([(Duration::ZERO, first), (time, second)]).then(async |(time, half)| {
            pause(time).await;
            Ok::<_, std::convert::Infallible>(half)
        });
    Response::from_parts(head, Body::from_stream(halves))
}

/// A file whose name has `?` and a query in it answers that query alone.
fn respond(folder: &Path, request: &Request) -> Response {
    let path = request.uri().path();
    if let Some(target) = path.strip_prefix("/moved") {
        return Redirect::temporary(target).into_response();
    }
    let with_query = folder.join(&request.uri().to_string()[1..]);
    let Ok(bytes) = fs::read(with_query).or_else(|_| fs::read(folder.join(&path[1..]))) else {
        return (
            StatusCode::NOT_FOUND,
            [(header::CACHE_CONTROL, "max-age=60")],
        )
            .into_response();
    };
    match path.rsplit('.').next() {
        Some("html") => return ([(header::CONTENT_TYPE, "text/html")], bytes).into_response(),
        Some("js") => return ([(header::CONTENT_TYPE, "text/javascript")], bytes).into_response(),
        _ => {}
    }
    part_of(&bytes, request)
}

/// The file, or the range of it that the request asks for. That must have a first byte.
pub fn part_of(file: &[u8], request: &Request) -> Response {
    let Some(range) = request.headers().get(header::RANGE) else {
        return file.to_vec().into_response();
    };
    let range = range.to_str().unwrap().trim_start_matches("bytes=");
    let (first, last) = range.split_once('-').unwrap();
    let range = first.parse().unwrap()..=last.parse().unwrap_or(usize::MAX).min(file.len() - 1);
    let content_range = format!("bytes {}-{}/{}", range.start(), range.end(), file.len());
    (
        StatusCode::PARTIAL_CONTENT,
        [(header::CONTENT_RANGE, content_range)],
        file[range].to_vec(),
    )
        .into_response()
}

/// A folder of files `0.ts` and so on, each filled with its number.
pub fn numbered_files(count: u8, size: usize) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for number in 0..count {
        fs::write(
            folder.path().join(format!("{number}.ts")),
            vec![number; size],
        )
        .unwrap();
    }
    folder
}
