//! An HTTP server for the files of a folder, with HEAD, byte ranges and one redirect.

use std::{fs, path::Path, sync::Arc};

use axum::{
    Router,
    extract::Request,
    response::{IntoResponse, Redirect, Response},
};
use http::{StatusCode, header};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

pub struct Origin {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
    runtime: Option<Runtime>,
}

impl Origin {
    /// `/moved/PATH` redirects to `/PATH`.
    pub fn serve(folder: &Path) -> Self {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let (folder, log) = (folder.to_owned(), Arc::clone(&requests));
        let router = Router::new().fallback(move |request: Request| async move {
            log.lock()
                .push(format!("{} {}", request.method(), request.uri()));
            respond(&folder, &request)
        });
        let runtime = Runtime::new().unwrap();
        runtime.spawn(async {
            axum::serve(tokio::net::TcpListener::from_std(listener)?, router).await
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
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.runtime.take().unwrap().shutdown_background();
    }
}

fn respond(folder: &Path, request: &Request) -> Response {
    let path = request.uri().path();
    if let Some(target) = path.strip_prefix("/moved") {
        return Redirect::temporary(target).into_response();
    }
    let Ok(bytes) = fs::read(folder.join(&path[1..])) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let Some(range) = request.headers().get(header::RANGE) else {
        return bytes.into_response();
    };
    let (first, last) = range
        .to_str()
        .unwrap()
        .trim_start_matches("bytes=")
        .split_once('-')
        .unwrap();
    let range = first.parse().unwrap()..=last.parse::<usize>().unwrap().min(bytes.len() - 1);
    let content_range = format!("bytes {}-{}/{}", range.start(), range.end(), bytes.len());
    (
        StatusCode::PARTIAL_CONTENT,
        [(header::CONTENT_RANGE, content_range)],
        bytes[range].to_vec(),
    )
        .into_response()
}
