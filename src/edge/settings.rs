//! What the edge's config and the sidecar must agree on, and how a config's template is filled.

use std::{net::SocketAddr, sync::LazyLock, time::Duration};

use anyhow::ensure;
use regex::{Captures, Regex};

use super::{
    media::{self, MediaPattern},
    query::ParameterNames,
};
use crate::model::Fingerprint;

/// What the edge does with a miss that gets no verdict.
#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Undecided {
    /// Store it, as the edge would without Cuepoint
    Store,
    /// Keep no copy
    Pass,
}

#[derive(Debug, Clone)]
pub struct Settings {
    /// Where the edge asks. nginx also sends its log to this port, over UDP.
    pub sidecar: SocketAddr,
    /// The edge's private listener.
    pub control: SocketAddr,
    pub media: MediaPattern,
    /// The parameters that stay out of keys.
    pub unkeyed: ParameterNames,
    /// Those and the usual signatures: every parameter that is known to differ between viewers.
    pub per_viewer: ParameterNames,
    pub edge_checks_signatures: bool,
    pub undecided: Undecided,
    /// For media whose origin names no lifetime.
    pub lifetime: Option<Duration>,
    /// The same for the segments of a live stream.
    pub live_lifetime: Duration,
}

impl Settings {
    /// Stands for the flags that must be the same when a config is printed and when the sidecar
    /// runs. The edge sends it back, which shows a mismatch.
    pub fn digest(&self) -> String {
        let flags = format!(
            "{} {} {} {:?}",
            self.sidecar,
            self.media.as_str(),
            self.unkeyed.pattern(),
            self.undecided
        );
        format!("{:08x}", Fingerprint::of(&[flags.as_bytes()]).0 >> 32)
    }

    /// Fills in the values that both edges' templates use, and `more`.
    pub(super) fn fill(&self, template: &str, more: &[(&str, String)]) -> String {
        let shared = [
            ("sidecar", self.sidecar.to_string()),
            ("sidecar_host", self.sidecar.ip().to_string()),
            ("sidecar_port", self.sidecar.port().to_string()),
            ("control", self.control.to_string()),
            ("digest", self.digest()),
            ("unkeyed", self.unkeyed.pattern()),
            ("media_path", self.media.as_str().into()),
            ("manifest_path", media::MANIFEST_PATH.into()),
            ("media_type", media::MEDIA_TYPE.into()),
            ("manifest_type", media::MANIFEST_TYPE.into()),
            ("page_type", media::PAGE_TYPE.into()),
            ("key_bytes", media::KEY_BYTES.to_string()),
        ];
        substitute(template, &[&shared, more].concat())
    }
}

/// Replaces each `%name%` that has a value. Values are not searched for further names.
pub fn substitute(template: &str, values: &[(&str, String)]) -> String {
    static PLACEHOLDER: LazyLock<Regex> = LazyLock::new(|| media::built_in("%([a-z_]+)%"));
    let value = |found: &Captures<'_>| {
        let value = values.iter().find(|(name, _)| *name == &found[1]);
        value.map_or(&found[0], |(_, value)| value).to_owned()
    };
    PLACEHOLDER.replace_all(template, value).into_owned()
}

/// A value goes into a config unquoted, so it may have nothing that the edge would interpret.
pub fn word(flag: &str, value: &str) -> anyhow::Result<String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "._-/:[]".contains(c);
    ensure!(
        !value.is_empty() && value.chars().all(is_plain),
        "{flag} {value:?} may have only letters, digits and . _ - / : [ ]"
    );
    Ok(value.into())
}
