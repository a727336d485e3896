//! The holder of a token, and what it may touch.

use std::sync::Arc;

use http::HeaderValue;
use serde::Deserialize;
use tokio_util::sync::CancellationToken;
use tonic::{Request, Status};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Admin,
    Edge,
}

/// What a token allows. The fields other than `role` apply only to an edge's token.
#[derive(Debug, PartialEq, Eq)]
pub struct Rights {
    pub role: Role,
    pub caches: Vec<String>,
    /// It may put the videos whose ids begin with one of these.
    pub add_videos: Vec<String>,
    pub replace_videos: bool,
}

#[derive(Debug, Clone)]
pub struct Caller {
    holder: Arc<(Rights, CancellationToken)>,
    /// This call's `authorization` header, which a replica passes on when it forwards the call.
    pub authorization: Option<HeaderValue>,
    /// This call came through another replica.
    pub is_forwarded: bool,
}

impl Caller {
    pub(super) fn new(rights: Rights) -> Self {
        Self {
            holder: Arc::new((rights, CancellationToken::new())),
            authorization: None,
            is_forwarded: false,
        }
    }

    pub fn admin() -> Self {
        Self::new(Rights {
            role: Role::Admin,
            caches: Vec::new(),
            add_videos: Vec::new(),
            replace_videos: true,
        })
    }

    /// Splits a request into its caller and its message. A request that bypassed the gate is
    /// refused.
    pub fn and_message<T>(request: Request<T>) -> Result<(Self, T), Status> {
        let (_, mut extensions, message) = request.into_parts();
        let caller = extensions
            .remove()
            .ok_or_else(|| Status::internal("the call has no caller"))?;
        Ok((caller, message))
    }

    pub(super) fn rights(&self) -> &Rights {
        &self.holder.0
    }

    pub fn revoked(&self) -> &CancellationToken {
        &self.holder.1
    }

    pub(super) fn is_admin(&self) -> bool {
        self.rights().role == Role::Admin
    }

    pub fn check_cache(&self, name: &str) -> Result<(), Status> {
        if self.is_admin() || self.rights().caches.iter().any(|own| own == name) {
            return Ok(());
        }
        Err(Status::permission_denied(format!(
            "cache: this token is not for {name:?}"
        )))
    }

    pub fn check_put(&self, video: &str, replaces: bool) -> Result<(), Status> {
        let Rights {
            add_videos,
            replace_videos,
            ..
        } = self.rights();
        let may_add = add_videos
            .iter()
            .any(|beginning| video.starts_with(beginning));
        if self.is_admin() || (may_add && (*replace_videos || !replaces)) {
            return Ok(());
        }
        let verb = if may_add { "replace" } else { "add" };
        Err(Status::permission_denied(format!(
            "video.id: this token may not {verb} {video:?}"
        )))
    }
}
