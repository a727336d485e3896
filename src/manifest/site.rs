//! How references in a manifest become locations, and locations become the edge's keys.

use anyhow::{Context, bail};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

use crate::model::limits;

#[derive(Debug, Clone)]
pub struct Site {
    /// For local files: the folder that the origin serves as `/`. Ends with a slash.
    pub root: Url,
    /// Goes before every key.
    pub key_prefix: String,
    /// Begins each key with its URL's host and port, in place of `key_prefix`.
    pub keys_have_host: bool,
}

impl Site {
    pub(super) fn join(&self, base: &Url, reference: &str) -> anyhow::Result<Url> {
        let reference = reference.trim();
        let is_local = base.scheme() == "file";
        let url = match reference.strip_prefix('/') {
            Some(rest) if is_local && rest.starts_with('/') => format!("https:{reference}").parse(),
            Some(rest) if is_local => self.root.join(&format!("./{rest}")),
            _ => base.join(reference),
        };
        let url = url.with_context(|| format!("{reference:?} is not a URL"))?;
        if url.as_str().len() > 2 * limits::KEY_BYTES {
            bail!(
                "a URL is {} bytes long; a key may have {}",
                url.as_str().len(),
                limits::KEY_BYTES
            );
        }
        match url.scheme() {
            "http" | "https" => Ok(url),
            // A manifest from the network must not make us read this machine's files.
            "file" if is_local => Ok(url),
            _ => bail!("{reference:?} is not an HTTP URL"),
        }
    }

    /// What a viewer's request for `url` has after the host.
    pub fn key_path(&self, url: &Url) -> anyhow::Result<String> {
        let query = &url[Position::AfterPath..Position::AfterQuery];
        Ok(format!(
            "{}/{}{query}",
            self.prefix(url),
            self.path_from_root(url)?
        ))
    }

    pub fn video_id(&self, manifest: &Url) -> anyhow::Result<String> {
        let path = format!(
            "{}/{}",
            self.prefix(manifest),
            self.path_from_root(manifest)?
        );
        Ok(name_from_path(&path))
    }

    fn prefix<'a>(&'a self, url: &'a Url) -> &'a str {
        if self.keys_have_host {
            &url[Position::BeforeHost..Position::AfterPort]
        } else {
            self.key_prefix.trim_end_matches('/')
        }
    }

    fn path_from_root<'a>(&self, url: &'a Url) -> anyhow::Result<&'a str> {
        let root = if url.scheme() == "file" {
            self.root.path()
        } else {
            "/"
        };
        url.path().strip_prefix(root).with_context(|| {
            format!(
                "{} is outside {root}; set --root to the folder that the origin serves",
                url.path()
            )
        })
    }
}

/// `/a%20b/index.m3u8` is called `a b/index`.
pub(super) fn name_from_path(path: &str) -> String {
    let path = path.trim_start_matches('/');
    let stem = match path.rsplit_once('.') {
        Some((stem, extension)) if !stem.is_empty() && !extension.contains('/') => stem,
        _ => path,
    };
    percent_decode_str(stem).decode_utf8_lossy().into_owned()
}
