//! The tokens file. No message from here quotes it, since any word in it may be a secret.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use ring::digest::{SHA256, digest};
use serde::Deserialize;
use toml::Spanned;

use super::{
    caller::{Caller, Rights, Role},
    reloading::File,
};
use crate::{model::Map, text};

const MIN_TOKEN_BYTES: usize = 16;

/// Keyed by each token's hash, so the duration of a look-up reveals nothing about any token.
pub struct Tokens(Map<Vec<u8>, Caller>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Document {
    #[serde(default)]
    tokens: Vec<Spanned<Entry>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    token: String,
    role: Role,
    #[serde(default)]
    caches: Vec<String>,
    #[serde(default)]
    add_videos: Vec<String>,
    #[serde(default)]
    replace_videos: bool,
}

impl Tokens {
    pub fn caller(&self, token: &[u8]) -> Option<&Caller> {
        self.0.get(digest(&SHA256, token).as_ref())
    }
}

/// Streams that were opened with a token stay open only if that token is unchanged since `old`.
pub fn parse(files: &[File], old: Option<&Arc<Tokens>>) -> anyhow::Result<Arc<Tokens>> {
    let file = files.first().context("no tokens file")?;
    let at = |line: usize, problem: &str| anyhow!("{}:{line}: {problem}", file.path.display());
    let text = text::decode(&file.bytes).map_err(|error| at(error.line, &error.to_string()))?;
    let document: Document = toml::from_str(&text).map_err(|error| {
        let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
        at(line, "expected [[tokens]] tables with token, role (\"admin\" or \"edge\"), and for an edge caches, add_videos and replace_videos")
    })?;
    // An editor may leave the file empty for a moment, which must not lock everyone out.
    ensure!(
        !document.tokens.is_empty(),
        "{} has no tokens",
        file.path.display()
    );

    let mut tokens = Map::default();
    for entry in document.tokens {
        let line = text::line_at(&text, entry.span().start);
        let (hash, rights) = check(entry.into_inner()).map_err(|problem| at(line, problem))?;
        let kept = old
            .and_then(|old| old.0.get(&hash))
            .filter(|caller| *caller.rights() == rights);
        if tokens
            .insert(hash, kept.cloned().unwrap_or_else(|| Caller::new(rights)))
            .is_some()
        {
            return Err(at(line, "this token is in the file twice"));
        }
    }
    for (hash, caller) in old.iter().flat_map(|old| &old.0) {
        if tokens
            .get(hash)
            .is_none_or(|new| new.rights() != caller.rights())
        {
            caller.revoked().cancel();
        }
    }
    Ok(Arc::new(Tokens(tokens)))
}

fn check(entry: Entry) -> Result<(Vec<u8>, Rights), &'static str> {
    let Entry {
        token,
        role,
        caches,
        add_videos,
        replace_videos,
    } = entry;
    let token = token.trim();
    if token.len() < MIN_TOKEN_BYTES || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("a token is at least 16 printable ASCII characters, with no space");
    }
    match role {
        Role::Edge if caches.is_empty() => return Err("an edge's token needs its caches"),
        Role::Admin if !caches.is_empty() || !add_videos.is_empty() => {
            return Err("an admin's token cannot be limited to caches or videos");
        }
        _ => {}
    }
    let rights = Rights {
        role,
        caches,
        add_videos,
        replace_videos,
    };
    Ok((digest(&SHA256, token.as_bytes()).as_ref().to_vec(), rights))
}
