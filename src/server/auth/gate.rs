//! Checks the token and its role before a request's body is read. Handlers check the rest.

use std::{
    future::{Ready, ready},
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::Either;
use http::{Request, Response, header::AUTHORIZATION};
use tonic::Status;

use super::{Caller, Credentials};
use crate::wire::FORWARDED_HEADER;

/// The rights that a call requires.
#[derive(PartialEq)]
enum Need {
    Nothing,
    AnyToken,
    AddsVideos,
    Admin,
}

/// A call that is not named here is for admins.
fn need(path: &str) -> Need {
    let (service, method) = path
        .trim_start_matches('/')
        .split_once('/')
        .unwrap_or_default();
    match (service, method) {
        ("grpc.health.v1.Health", _) => Need::Nothing,
        ("grpc.reflection.v1.ServerReflection" | "grpc.reflection.v1alpha.ServerReflection", _)
        | ("cuepoint.v1.DecisionService" | "cuepoint.v1.SyncService", _)
        | ("cuepoint.v1.CatalogService", "GetVideo")
        | (
            "cuepoint.v1.AdminService",
            "GetCache" | "GetStats" | "GetPopularity" | "GetPlan" | "ListHeldVideos" | "GetServer",
        ) => Need::AnyToken,
        ("cuepoint.v1.CatalogService", "PutVideo") => Need::AddsVideos,
        _ => Need::Admin,
    }
}

#[derive(Clone)]
pub struct GateLayer {
    credentials: Arc<Credentials>,
    /// The caller of every request when no tokens are configured.
    anyone: Caller,
}

impl GateLayer {
    pub fn new(credentials: Arc<Credentials>) -> Self {
        Self {
            credentials,
            anyone: Caller::admin(),
        }
    }

    fn admit<B>(&self, request: &Request<B>) -> Result<Option<Caller>, Status> {
        let Some(tokens) = &self.credentials.tokens else {
            return Ok(Some(self.anyone.clone()));
        };
        let need = need(request.uri().path());
        if need == Need::Nothing {
            return Ok(None);
        }
        let header = request
            .headers()
            .get(AUTHORIZATION)
            .map(|value| value.as_bytes());
        let token = header.and_then(|header| header.split_at_checked("bearer ".len()));
        let Some((_, token)) = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(b"bearer "))
        else {
            return Err(Status::unauthenticated(
                "authorization: a bearer token is required",
            ));
        };
        let caller = tokens.read().caller(token.trim_ascii()).cloned();
        let caller = caller
            .ok_or_else(|| Status::unauthenticated("authorization: the token is not known"))?;
        let is_allowed = match need {
            Need::Nothing | Need::AnyToken => true,
            Need::AddsVideos => caller.is_admin() || !caller.rights().add_videos.is_empty(),
            Need::Admin => caller.is_admin(),
        };
        if !is_allowed {
            return Err(Status::permission_denied(
                "authorization: this token's role may not make this call",
            ));
        }
        Ok(Some(caller))
    }
}

impl<S> tower::Layer<S> for GateLayer {
    type Service = Gate<S>;

    fn layer(&self, inner: S) -> Gate<S> {
        Gate {
            inner,
            layer: self.clone(),
        }
    }
}

#[derive(Clone)]
pub struct Gate<S> {
    inner: S,
    layer: GateLayer,
}

impl<S, In, Out> tower::Service<Request<In>> for Gate<S>
where
    S: tower::Service<Request<In>, Response = Response<Out>>,
    Out: Default,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = Either<S::Future, Ready<Result<S::Response, S::Error>>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<In>) -> Self::Future {
        match self.layer.admit(&request) {
            Ok(caller) => {
                let mut authorization = request.headers_mut().remove(AUTHORIZATION);
                if let Some(header) = &mut authorization {
                    header.set_sensitive(true);
                }
                if let Some(mut caller) = caller {
                    caller.authorization = authorization;
                    caller.is_forwarded = request.headers().contains_key(FORWARDED_HEADER);
                    request.extensions_mut().insert(caller);
                }
                Either::Left(self.inner.call(request))
            }
            Err(status) => Either::Right(ready(Ok(status.into_http()))),
        }
    }
}
